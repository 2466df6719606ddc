#!/bin/sh
# Rebuilds internal/enrich/builtin.geodata. Needs Debian's apt-get, and npm.
# Run it from the project's root; its arguments go to builddata.
# Afterwards, update the versions in NOTICE and the figures in docs/geography.md.
set -eu
sources=$(mktemp -d)
trap 'rm -rf "$sources"' EXIT
(
	cd "$sources"
	apt-get download tor-geoipdb
	dpkg -x tor-geoipdb_*.deb tor
	# The first is built in. The second is only compared with the result.
	for name in asn dbip-country; do
		archive=$(npm pack --silent "@ip-location-db/$name")
		echo "$archive"
		mkdir "$name"
		tar -xzf "$archive" -C "$name" --strip-components 1
	done
)
go run ./internal/enrich/builddata -sources "$sources" "$@"
