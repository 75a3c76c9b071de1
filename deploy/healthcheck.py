"""The container's health check: exits 0 if the server in this container answers /healthz."""

import http.client
import os
import ssl
import sys

host = os.environ.get("OGIVE_HOST") or "127.0.0.1"
host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
port = int(os.environ.get("OGIVE_PORT") or 8080)

if os.environ.get("OGIVE_SSL_CERTFILE"):
    # The certificate is for the service's public name, and this request carries no secret.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    connection = http.client.HTTPSConnection(host, port, timeout=4, context=context)
else:
    connection = http.client.HTTPConnection(host, port, timeout=4)

try:
    connection.request("GET", "/healthz")
    status = connection.getresponse().status
except (OSError, http.client.HTTPException) as error:
    sys.exit(f"no answer from {host}:{port}: {error}")
sys.exit(0 if status == 200 else f"/healthz answered {status}")
