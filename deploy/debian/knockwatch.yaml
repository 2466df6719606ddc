# /usr/share/doc/knockwatch/docs/settings.md lists every key. After a change:
#
#   sudo knockwatch config check --config /etc/knockwatch/knockwatch.yaml
#   sudo systemctl try-restart knockwatch knockwatch-firewall

store: /var/lib/knockwatch/knockwatch.db
paths: [/var/log/auth.log]
geo:
  dir: /var/lib/knockwatch/geo
