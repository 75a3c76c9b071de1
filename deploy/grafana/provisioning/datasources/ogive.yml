apiVersion: 1

datasources:
  # Ogive itself, which answers PromQL from its digests.
  - name: Ogive
    uid: ogive
    type: prometheus
    access: proxy
    url: http://ogive:8080
    basicAuth: true
    basicAuthUser: grafana
    secureJsonData:
      basicAuthPassword: $__file{/run/secrets/read-token}
    jsonData:
      # The width of the finest buckets, from which Grafana derives its steps and $__rate_interval.
      timeInterval: 10s
      # So that variables ask for a label's values, and not for every series.
      prometheusType: Prometheus
      prometheusVersion: 2.50.1
      # Ogive has no rules for Grafana to list.
      manageAlerts: false
