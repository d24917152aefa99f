apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringwatch
spec:
  replicas: 3
  template:
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: ringwatch }
      containers:
        - name: ringwatch
          env:
            # Or `sharded`, if the topic is keyed by asset and all rules are `same_asset`.
            - { name: RINGWATCH_SOURCE__MODE, value: replicated }
            # For one queue of cases on all replicas, put RINGWATCH_CASES__DATABASE in the secret.
