# For the manifests in kubernetes/, applied to the namespace ogive.
# Every replica answers for the whole fleet, so scraping the series from each would count them N times.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The series, once, from whichever replica the Service picks.
  - job_name: ogive
    params:
      include: [series]
    authorization:
      credentials_file: /run/secrets/read-token
    static_configs:
      - targets: ["ogive.ogive.svc:8080"]

  # Each replica's own metrics. The headless Service has one address for each pod, ready or not.
  - job_name: ogive-replicas
    params:
      include: [service]
    authorization:
      credentials_file: /run/secrets/read-token
    dns_sd_configs:
      - names: [ogive-replicas.ogive.svc.cluster.local]
        type: A
        port: 8080
    # The same job as with one server, so that the same alerts and dashboards apply.
    relabel_configs:
      - target_label: job
        replacement: ogive

  # True percentiles for each metric and route, merged over all other labels.
  - job_name: ogive-fleet
    params:
      match: ['{__name__=~".+"}']
      by: ["__name__,route"]
    authorization:
      credentials_file: /run/secrets/read-token
    static_configs:
      - targets: ["ogive.ogive.svc:8080"]
