#!/bin/sh
# Writes random tokens and passwords into a folder (default: deploy/secrets). Keeps those already there.
set -eu
folder=${1:-$(dirname "$0")/secrets}
mkdir -p "$folder"
# Compose mounts each file with its mode, and the containers run as other users.
# So the files are readable by all, and the folder keeps this machine's users out.
chmod 700 "$folder"
for name in read-token write-token admin-token redis-password grafana-password; do
    [ -s "$folder/$name" ] || od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$folder/$name"
    chmod 644 "$folder/$name"
done
echo "Secrets are in $folder"
