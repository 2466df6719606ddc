#!/usr/bin/env bash
# Builds the Lambda's zip for arm64, and prints its path. The name holds a checksum,
# so that a stack which is given it always takes up the new code.
#
#   deploy/aws/build.sh [SETTINGS.yaml]
set -euo pipefail

work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
if [ "$#" -gt 0 ]; then
  cp -- "$1" "$work/knockwatch.yaml"
else
  echo '{}' >"$work/knockwatch.yaml"
fi

cd "$(dirname "$0")/../.."
CGO_ENABLED=0 GOOS=linux GOARCH=arm64 \
  go build -trimpath -tags lambda.norpc -ldflags='-s -w' -o "$work/bootstrap" ./cmd/knockwatch-lambda
# The function runs as another user than the one who packs it.
chmod 755 "$work/bootstrap"
chmod 644 "$work/knockwatch.yaml"

mkdir -p dist
zip="$PWD/dist/knockwatch-$(cat "$work"/* | cksum | cut -d' ' -f1).zip"
rm -f "$zip"
zip -qj "$zip" "$work"/*
echo "$zip"
