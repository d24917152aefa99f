# Create the secret first; each key becomes an environment variable:
#   kubectl create secret generic ringwatch --from-literal=RINGWATCH_HTTP__TOKEN=...
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - service.yaml
  - servicemonitor.yaml
configMapGenerator:
  - name: ringwatch
    files:
      - ringwatch.toml
