# Knockwatch's settings, each at its default. Nothing here is needed to start.
# Check your copy with: knockwatch config check --config knockwatch.yaml
# docs/settings.md lists every key. Each is also a variable, such as
# KNOCKWATCH_RULES_NEW_IP_SCOPE, which overrides this file.

listen: 127.0.0.1:8470
store: knockwatch.db
retention: 90d # how long sign-ins are kept

# url: https://knockwatch.example.com   # where people reach it, for links in alerts
# paths: [/var/log/auth.log, /srv/cloudtrail]
# tz: Asia/Seoul                        # for timestamps with no zone

# Offices and VPNs: never "new", never blocked.
allow: []
# Load balancers and CDNs: their X-Forwarded-For is trusted, and they are never blocked.
trusted_proxies: []

# api:
#   token_file: /etc/knockwatch/token   # every secret can be read from a file like this

# Logs of other applications are described under "logs"; see apps.yaml.

# Every rule also has enabled, severity and notify.
rules:
  new_ip: {window: 30d, scope: principal} # or account, or global
  new_device: {window: 90d}
  console_failures: {threshold: 3, window: 15m}
  identity_center_failures: {threshold: 3, window: 1h}
  account_failures: {threshold: 10, window: 15m}
  ip_failures: {threshold: 10, window: 5m}
  password_spray: {threshold: 10, window: 1h}

respond:
  max_age: 1h # older events raise incidents, but cause no lock, block or email
  iam:
    mode: observe # enforce makes the locks real
    duration: 10m
    profile: spare_known # the user's known addresses keep working; or deny_all
    max_locks: 10
    # protected: [break-glass, "ci-*"]
    # accounts:
    #   "444455556666": arn:aws:iam::444455556666:role/knockwatch
  block:
    duration: 4h # doubles on repeats
    max_duration: 7d
  waf:
    mode: observe
    scope: REGIONAL
    # ipv4_sets: [blocked-v4/a1b2c3d4-5678-90ab-cdef-EXAMPLE11111]

# smtp:
#   host: smtp.example.com
#   username: knockwatch
#   password_file: /etc/knockwatch/smtp-password
#   from: knockwatch@example.com

# notify:
#   mail: {to: [ops@example.com], min_severity: MEDIUM}
#   slack: {url_file: /etc/knockwatch/slack-url}
