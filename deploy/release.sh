#!/usr/bin/env bash
# Builds everything that a release holds into dist/, or the folder in $DIST.
#
#   deploy/release.sh VERSION [OS/ARCH... | lambda]
#
# Needs Go, tar, zip, sha256sum and dpkg-deb.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

version=${1:-}
[[ $version =~ ^[0-9][0-9A-Za-z.+~]*$ ]] || { echo "usage: $0 VERSION [OS/ARCH... | lambda], with a version like 1.0.0" >&2; exit 2; }
shift
[ $# -gt 0 ] || set -- linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 lambda
mkdir -p "${DIST:-dist}"
dist=$(cd "${DIST:-dist}" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
made=()

debian() {
  local from=$1 arch=$2 root=$work/deb-$2
  local doc=$root/usr/share/doc/knockwatch
  install -D "$from/knockwatch" "$root/usr/bin/knockwatch"
  install -D -m 644 -t "$root/lib/systemd/system" deploy/debian/{knockwatch,knockwatch-firewall}.service
  install -D -m 600 deploy/debian/firewall.env "$root/etc/knockwatch/firewall.env"
  install -D -m 640 deploy/debian/knockwatch.yaml "$root/etc/knockwatch/knockwatch.yaml"
  install -D -m 644 "$work/completion.bash" "$root/usr/share/bash-completion/completions/knockwatch"
  install -D -m 644 "$work/completion.zsh" "$root/usr/share/zsh/vendor-completions/_knockwatch"
  install -D -m 644 "$work/completion.fish" "$root/usr/share/fish/vendor_completions.d/knockwatch.fish"
  install -D -t "$root/DEBIAN" deploy/debian/{postinst,prerm,postrm}
  mkdir -p "$doc"
  cp -R "$from"/{*.md,docs,examples} "$doc"
  cat "$from"/{NOTICE,LICENSE,THIRD-PARTY-LICENSES} >"$doc/copyright"
  printf '%s\n' /etc/knockwatch/{knockwatch.yaml,firewall.env} >"$root/DEBIAN/conffiles"
  sed "s/@VERSION@/$version/; s/@ARCH@/$arch/" deploy/debian/control >"$root/DEBIAN/control"
  made+=("knockwatch_${version}_$arch.deb")
  dpkg-deb --root-owner-group -Zgzip --build "$root" "$dist/${made[-1]}" >/dev/null
}

for shell in bash zsh fish; do
  go run ./cmd/knockwatch completion "$shell" >"$work/completion.$shell"
done

for target; do
  echo "building $target" >&2
  if [ "$target" = lambda ]; then
    made+=("knockwatch-lambda_${version}_arm64.zip")
    deploy/aws/build.sh "$dist/${made[-1]}" >/dev/null
    continue
  fi
  os=${target%/*} arch=${target#*/}
  name=knockwatch_${version}_${os}_$arch
  mkdir "$work/$name"
  CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -ldflags "-s -w -X main.version=$version" -o "$work/$name/" ./cmd/knockwatch
  cp -R ./*.md LICENSE NOTICE docs examples "$work/$name"
  deploy/licences.sh "$os" >"$work/$name/THIRD-PARTY-LICENSES"
  if [ "$os" = windows ]; then
    made+=("$name.zip")
    (cd "$work" && zip -qr - "$name") >"$dist/$name.zip"
  else
    made+=("$name.tar.gz")
    tar -C "$work" --owner 0 --group 0 -czf "$dist/$name.tar.gz" "$name"
  fi
  [ "$os" != linux ] || debian "$work/$name" "$arch"
done

cd "$dist"
sha256sum "${made[@]}" | tee SHA256SUMS
