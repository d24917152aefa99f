# `bases` and `patchesStrategicMerge` are the spellings that both old and current kubectl understand.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
bases:
  - ../../base
patchesStrategicMerge:
  - statefulset.yaml
