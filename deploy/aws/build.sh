#!/usr/bin/env bash
# Builds the Lambda's zip for arm64, and prints its path. The file that
# KNOCKWATCH_CONFIG names, if any, is packed as the function's settings.
#
#   deploy/aws/build.sh [OUTPUT.zip]
set -euo pipefail

root="$(cd "$(dirname "$0")/../.." && pwd)"
output="${1:-$root/dist/knockwatch-lambda.zip}"
command -v zip >/dev/null || { echo "build.sh: install zip first" >&2; exit 1; }
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT

if [ -n "${KNOCKWATCH_CONFIG:-}" ]; then
  cp -- "$KNOCKWATCH_CONFIG" "$work/knockwatch.yaml"
  echo "packing $KNOCKWATCH_CONFIG as the function's settings" >&2
else
  echo '{}' >"$work/knockwatch.yaml"
fi
CGO_ENABLED=0 GOOS=linux GOARCH=arm64 \
  go -C "$root" build -trimpath -tags lambda.norpc -ldflags='-s -w' -o "$work/bootstrap" ./cmd/knockwatch-lambda
# The function runs as a different user from the one who builds the zip.
chmod 755 "$work/bootstrap"
chmod 644 "$work/knockwatch.yaml"

(cd "$work" && zip -qX function.zip bootstrap knockwatch.yaml)
mkdir -p -- "$(dirname -- "$output")"
mv -- "$work/function.zip" "$output"
echo "$output"
