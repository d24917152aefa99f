apiVersion: 1
providers:
  - name: ringwatch
    options: { path: /var/lib/grafana/dashboards }
