# A trial stack, with every port on loopback. From this folder: PAGE_TOKEN=choose-one docker compose up --build
services:
  kafka:
    image: apache/kafka:3.9.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      # The broker counts as healthy once both topics exist.
      test: >-
        for topic in transactions ring-alerts; do /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092
        --create --if-not-exists --topic $$topic --partitions 4 || exit 1; done
      interval: 10s
      retries: 12

  ringwatch:
    build: { context: ../.., dockerfile: deploy/container/Dockerfile, target: cpu }
    depends_on:
      kafka: { condition: service_healthy }
    ports: ["127.0.0.1:9464:9464"]
    environment:
      RINGWATCH_SOURCE__BOOTSTRAP_SERVERS: kafka:19092
      RINGWATCH_HTTP__PUBLIC_URL: http://127.0.0.1:9464/
      RINGWATCH_HTTP__TOKEN: ${PAGE_TOKEN:?set PAGE_TOKEN to a password for the page}
    volumes:
      - ../../config/kafka.toml:/etc/ringwatch/ringwatch.toml:ro
      - state:/var/lib/ringwatch
    stop_grace_period: 45s

  prometheus:
    image: prom/prometheus:v2.53.4
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:11.6.0
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/ringwatch.yaml:ro
      - ../grafana/provider.yaml:/etc/grafana/provisioning/dashboards/ringwatch.yaml:ro
      - ../grafana/dashboard.json:/var/lib/grafana/dashboards/ringwatch.json:ro

volumes:
  kafka:
  state:
