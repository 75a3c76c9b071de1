apiVersion: 1

datasources:
  - name: Prometheus
    uid: ogive-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      # The scrape interval of prometheus.yml, from which Grafana derives $__rate_interval.
      timeInterval: 15s
