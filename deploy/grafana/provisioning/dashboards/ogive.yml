apiVersion: 1

providers:
  - name: ogive
    type: file
    options:
      path: /var/lib/grafana/dashboards
