apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: ringwatch
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: ringwatch }
  endpoints:
    - { port: http, path: /metrics, interval: 15s }
