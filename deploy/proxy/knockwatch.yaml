# The settings that go with the proxies' files in this folder.
url: https://login.example.com
trusted_proxies: [127.0.0.1]
portal:
  cookie_domain: example.com
  hosts: [app.example.com]
  # What needs no login:
  # open_paths: [/health, /static/*]
  # open_preflights: true
