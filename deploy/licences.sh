#!/usr/bin/env bash
# Prints the licences of the modules linked for an OS, which must be distributed with the program.
#
#   deploy/licences.sh OS
set -euo pipefail
cd "$(dirname "$0")/.."

GOOS=$1 go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/knockwatch | sort -u |
  while read -r module dir; do
    printf '\n======== %s\n\n' "$module"
    find "$dir" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'notice*' -o -iname 'copying*' \) -exec cat {} +
  done
