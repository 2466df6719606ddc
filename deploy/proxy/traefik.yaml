# Dynamic configuration for Traefik's file provider. It puts the application at
# 127.0.0.1:3000 behind Knockwatch's login. Change the names, and give Knockwatch
# the settings in knockwatch.yaml beside this file. No test runs this one.
# Traefik cannot remove a single cookie, so the application gets the login cookie.
http:
  routers:
    login:
      rule: Host(`login.example.com`)
      service: knockwatch
      tls: {}
    app:
      rule: Host(`app.example.com`)
      middlewares: [drop-forged-headers, knockwatch]
      service: app
      tls: {}
  middlewares:
    # An empty value removes the header. Traefik sets X-Real-Ip and X-Forwarded-For itself.
    drop-forged-headers:
      headers:
        customRequestHeaders:
          Remote_User: ""
          Remote_Id: ""
          Remote_Role: ""
          Forwarded: ""
          X-Forwarded-Uri: ""
          X-Original-URI: ""
          X-Original-URL: ""
          X-Rewrite-URL: ""
    knockwatch:
      forwardAuth:
        address: http://127.0.0.1:8470/auth/verify?redirect=1&open=1
        # Keep this false: otherwise a client could claim to be on an open path.
        trustForwardHeader: false
        authResponseHeaders: [Remote-User, Remote-Id, Remote-Role]
  services:
    knockwatch:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8470
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
