# For one Ogive server, as in compose.yaml. For several replicas, see prometheus-kubernetes.yml.
# Grafana's dashboard ogive.json relies on the names of these two jobs.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # Every series as a summary, and the server's own metrics.
  - job_name: ogive
    authorization:
      credentials_file: /run/secrets/read-token
    static_configs:
      - targets: ["ogive:8080"]

  # True percentiles for each metric and route, merged over all other labels.
  # PromQL can't compute these from the job above: quantiles don't average.
  # To group by another label, change `by` here and `route` in the dashboard's panels.
  - job_name: ogive-fleet
    params:
      match: ['{__name__=~".+"}']
      by: ["__name__,route"]
    authorization:
      credentials_file: /run/secrets/read-token
    static_configs:
      - targets: ["ogive:8080"]
