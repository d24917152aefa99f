apiVersion: v1
kind: Service
metadata:
  name: ringwatch
  labels: { app.kubernetes.io/name: ringwatch }
spec:
  clusterIP: None
  publishNotReadyAddresses: true # metrics matter most while a pod is not ready
  selector: { app.kubernetes.io/name: ringwatch }
  ports:
    - { name: http, port: 9464, targetPort: http }
