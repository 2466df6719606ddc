# Dynamic configuration for Traefik's file provider. It puts the application at
# 127.0.0.1:3000 behind Knockwatch's login. Change the names, and give Knockwatch
# the settings in knockwatch.yaml beside this file. No test runs this one.
http:
  routers:
    login:
      rule: Host(`login.example.com`)
      service: knockwatch
      tls: {}
    app:
      rule: Host(`app.example.com`)
      middlewares: [knockwatch]
      service: app
      tls: {}
  middlewares:
    knockwatch:
      forwardAuth:
        address: http://127.0.0.1:8470/auth/verify?redirect=1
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
