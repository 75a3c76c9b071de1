"""OpenTelemetry's protocol: spans and histograms, as protobuf or JSON, into a batch."""
