# Entries for applications whose logs are not built in. Copy the ones you need:
#
#   knockwatch scan --config examples/apps.yaml /var/log/authelia
#
# docs/logs.md explains each key. Line breaks in a pattern are dropped.
logs:
  # Authelia with log.format: text. It logs successes only at log.level: debug.
  # (?:[^"\\]|\\.)* is the inside of a quoted value. A user name cannot leave its
  # quotes, so it cannot supply a remote_ip.
  - name: authelia
    pattern: |-
      ^time="(?P<time>[^"]+)" level=\w+ msg="
      (?:(?P<outcome>Successful|Unsuccessful) \w+ authentication attempt (?:made )?by user
      |(?P<outcome>Error occurred getting details) for user with username input)
      \s'(?P<user>(?:[^"\\]|\\.)*)'
      (?:: (?P<outcome>user not found)|: (?:[^"\\]|\\.)*| which usually indicates they do not exist)?"
      (?: \w+=(?:"(?:[^"\\]|\\.)*"|[^ "]*))*? remote_ip="?(?P<ip>[^ "]+)
    success: [Successful]
    failure: [Unsuccessful]
    unknown_user: [user not found, Error occurred getting details]

  # Authelia with log.format: json.
  - name: authelia-json
    app: authelia
    fields: {message: msg, time: time, ip: remote_ip}
    pattern: |-
      (?s)^(?:(?P<outcome>Successful|Unsuccessful) \w+ authentication attempt (?:made )?by user
      |(?P<outcome>Error occurred getting details) for user with username input)
      \s'(?P<user>.*)'
      (?:: (?P<outcome>user not found)|: .*| which usually indicates they do not exist)?$
    success: [Successful]
    failure: [Unsuccessful]
    unknown_user: [user not found, Error occurred getting details]

  # nextcloud.log. The address is taken from its own field, not from the message.
  - name: nextcloud
    fields: {message: message, time: time, ip: remoteAddr, user_agent: userAgent}
    pattern: |-
      (?s)^Login failed: '?(?P<user>.*?)'? \(Remote IP: [^()]*\)$
    outcome: failure

  # audit.log, from Nextcloud's admin_audit app. Only it has the successes, and
  # without them a phone with an old password gets its owner's home blocked.
  - name: nextcloud-audit
    app: nextcloud
    fields: {message: message, time: time, ip: remoteAddr, user_agent: userAgent}
    pattern: |-
      ^Login successful: "(?P<user>.*)"$
    outcome: success

  # WordPress, from the access log of nginx or Apache. A wrong password gets the
  # form again, with 200. A 302 is not listed as a success: anyone can get one
  # from "lost password". xmlrpc.php answers 200 to a right password too, so put
  # the services that use it for you under `allow`.
  - name: wordpress
    http:
      paths: [/wp-login.php, /xmlrpc.php]
      methods: [POST]
      failure: [200]

  # A join. The error log knows the user, and only the access log the address:
  #
  #   2026-01-05T09:00:00Z ERROR login failed user_id:123
  #   {"time": "2026-01-05T09:00:00Z", "user_id": 123, "ip": "203.0.113.9", "path": "/login"}
  #
  # Where both also have a request id, they are joined on that. The pattern matches the
  # whole line, so that a "user_id:7" in someone's input is not taken for a user.
  - name: shop
    pattern: |-
      ^(?P<time>\d{4}-\d\d-\d\d[T ]\S+) ERROR login failed user_id:(?P<user>\d+)
      (?: request_id:(?P<request>[\w-]+))?$
    outcome: failure
    join:
      fields: {time: time, user: user_id, ip: ip, request: request_id}
      window: 5s
