apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ogive
  labels:
    app.kubernetes.io/name: ogive
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ogive
