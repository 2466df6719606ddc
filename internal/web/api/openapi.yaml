openapi: 3.0.3
info:
  title: Knockwatch
  version: "1"
  description: >
    Each operation's x-scope names the scope that its token needs. Fields may be added to any
    answer, so ignore those that you do not know.


    Acting on the portal's app also needs the admin scope. A token that is tied to one app can
    send that app's sign-ins, call the login gate for it, lock and unlock its accounts, and read
    its attempts and the incidents about its accounts. Any other incident is 404, and any other
    app or route is 403.
  license: {name: Apache-2.0, url: "https://www.apache.org/licenses/LICENSE-2.0"}
security: [{token: []}]
paths:
  /healthz:
    get:
      summary: Whether the process answers
      security: []
      responses:
        "200": {$ref: "#/components/responses/Health"}
  /readyz:
    get:
      summary: Whether events can be stored
      security: []
      responses:
        "200": {$ref: "#/components/responses/Health"}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      summary: Metrics for Prometheus
      x-scope: read
      responses:
        "200":
          description: The text format
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /openapi.yaml:
    get:
      summary: This file
      security: []
      responses:
        "200":
          description: The description of the API
          content: {application/yaml: {}}
  /v1/events:
    post:
      summary: Store sign-ins
      description: >
        Takes native events or CloudTrail in any JSON form, plain or gzipped, up to 16 MiB after
        decompression. The answer comes once they are stored. A bad record is skipped, but one
        event of an app that the token may not act on gets the whole request refused with 403.
      x-scope: ingest
      requestBody:
        required: true
        content:
          application/json:
            schema:
              anyOf:
                - $ref: "#/components/schemas/Event"
                - {type: array, items: {type: object}}
                - {type: object, description: CloudTrail}
          application/x-ndjson: {}
      responses:
        "200":
          description: What was stored
          content:
            application/json:
              schema:
                type: object
                required: [records, logins, successes, failures, duplicates, unreadable]
                properties:
                  records: {type: integer}
                  logins: {type: integer}
                  successes: {type: integer}
                  failures: {type: integer}
                  duplicates: {type: integer}
                  unreadable: {type: integer}
                  problems: {type: array, items: {type: string}, description: The first 20}
        default: {$ref: "#/components/responses/Error"}
  /v1/assess:
    post:
      summary: Decide on a login before its password is checked
      description: The same id gets the same answer until the attempt has an outcome, and 409 after.
      x-scope: ingest
      requestBody:
        required: true
        content:
          application/json:
            schema:
              allOf:
                - $ref: "#/components/schemas/Login"
                - type: object
                  properties:
                    proof:
                      description: >
                        The form's field "proof", empty if none came, or all of the form's fields.
                        Leave it out if the form had no honeypot. With over 1,000 values it counts as missing.
                      oneOf: [{type: string}, {type: object}]
      responses:
        "200":
          description: What to do
          content:
            application/json:
              schema:
                type: object
                required: [id, action, score, reasons]
                properties:
                  id: {type: string, description: The attempt to report the outcome of}
                  action: {$ref: "#/components/schemas/GateAction"}
                  score: {type: integer, minimum: 0, maximum: 100}
                  reasons: {$ref: "#/components/schemas/Reasons"}
        default: {$ref: "#/components/responses/Error"}
  /v1/attempts/{id}/outcome:
    post:
      summary: Report how an assessed login ended
      description: After a success, the second factor's result may follow in another call. A contradiction gets 409.
      x-scope: ingest
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
      responses:
        "200":
          description: The attempt
          content: {application/json: {schema: {$ref: "#/components/schemas/Attempt"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/challenges:
    post:
      summary: Get the honeypot's markup for one load of a login form
      x-scope: ingest
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                app: {type: string, default: web}
                device: {type: string, description: The browser's device cookie}
                origin: {type: string, description: Where the form is served, example: "https://shop.example.com"}
      responses:
        "200":
          description: What to put into the form
          content:
            application/json:
              schema:
                type: object
                required: [html, script_hash, device, expires_at]
                properties:
                  html: {type: string}
                  script_hash: {type: string, description: For the page's content security policy}
                  device: {type: string, description: "The one given, or a new one to set as the cookie"}
                  expires_at: {$ref: "#/components/schemas/Time"}
        default: {$ref: "#/components/responses/Error"}
  /v1/devices:
    post:
      summary: Make a device known to an account, so that locks do not apply to it
      x-scope: ingest
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [user, device]
              properties: {app: {type: string, default: web}, user: {type: string}, device: {type: string}}
      responses:
        "200":
          description: The account and the hash of the device id
          content:
            application/json:
              schema: {type: object, required: [resource, device], properties: {resource: {type: string}, device: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/attempts:
    get:
      summary: List sign-ins, newest first
      x-scope: read
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/resource"
        - {name: app, in: query, schema: {type: string}, example: shop}
        - {name: ip, in: query, description: An IPv6 address stands for its /64, schema: {type: string}, example: 203.0.113.9}
        - {name: outcome, in: query, schema: {$ref: "#/components/schemas/Outcome"}, example: failure}
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                type: object
                required: [attempts, next]
                properties:
                  attempts: {type: array, items: {$ref: "#/components/schemas/Attempt"}}
                  next: {$ref: "#/components/schemas/Next"}
        default: {$ref: "#/components/responses/Error"}
  /v1/cases:
    get:
      summary: List cases, newest first
      x-scope: read
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/resource"
        - {name: verdict, in: query, schema: {$ref: "#/components/schemas/Verdict"}, example: takeover}
        - {name: severity, in: query, schema: {$ref: "#/components/schemas/Severity"}, example: HIGH}
        - {name: status, in: query, schema: {$ref: "#/components/schemas/Status"}, example: NEW}
        - {name: withdrawn, in: query, description: List the withdrawn cases instead, schema: {type: boolean}, example: true}
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                type: object
                required: [cases, next]
                properties:
                  cases: {type: array, items: {$ref: "#/components/schemas/Case"}}
                  next: {$ref: "#/components/schemas/Next"}
        default: {$ref: "#/components/responses/Error"}
  /v1/cases/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      summary: Get one case
      x-scope: read
      responses:
        "200": {$ref: "#/components/responses/Case"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      summary: Set a case's status or note; closing it closes its cases
      x-scope: admin
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                status: {$ref: "#/components/schemas/Status"}
                note: {type: string, maxLength: 1024}
      responses:
        "200": {$ref: "#/components/responses/Case"}
        default: {$ref: "#/components/responses/Error"}
  /v1/incidents:
    get:
      summary: List incidents, newest first
      x-scope: read
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/resource"
        - {name: rule, in: query, schema: {type: string}, example: new_ip}
        - {name: severity, in: query, schema: {$ref: "#/components/schemas/Severity"}, example: HIGH}
        - {name: status, in: query, schema: {$ref: "#/components/schemas/Status"}, example: NEW}
        - {name: withdrawn, in: query, description: List the withdrawn incidents instead, schema: {type: boolean}, example: true}
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                type: object
                required: [incidents, next]
                properties:
                  incidents: {type: array, items: {$ref: "#/components/schemas/Incident"}}
                  next: {$ref: "#/components/schemas/Next"}
        default: {$ref: "#/components/responses/Error"}
  /v1/incidents/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      summary: Get one incident
      x-scope: read
      responses:
        "200": {$ref: "#/components/responses/Incident"}
        default: {$ref: "#/components/responses/Error"}
    patch:
      summary: Set an incident's status or note
      x-scope: admin
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                status: {$ref: "#/components/schemas/Status"}
                note: {type: string, maxLength: 1024}
      responses:
        "200": {$ref: "#/components/responses/Incident"}
        default: {$ref: "#/components/responses/Error"}
  /v1/incidents/{id}/accounts:
    get:
      summary: List the accounts whose password was right during a stuffing_campaign
      x-scope: read
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}}
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                type: object
                required: [accounts, next]
                properties:
                  accounts: {type: array, items: {$ref: "#/components/schemas/CampaignAccount"}}
                  next: {$ref: "#/components/schemas/Next"}
        default: {$ref: "#/components/responses/Error"}
  /v1/stats:
    get:
      summary: Statistics for a time range, by default the last 24 hours
      x-scope: read
      parameters:
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
      responses:
        "200":
          description: The figures
          content: {application/json: {schema: {$ref: "#/components/schemas/Stats"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/stream:
    get:
      summary: The live feed, a WebSocket of Update messages
      x-scope: read
      parameters:
        - {name: cursor, in: query, description: "Resume after the message with this cursor; 0 is the start of the last 7 days", schema: {type: string}}
      responses:
        "101":
          description: Each text message is one of these
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Update"}
        default: {$ref: "#/components/responses/Error"}
  /v1/blocklist:
    get:
      summary: The blocks in force, one CIDR a line
      x-scope: read
      responses:
        "200":
          description: The list
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/blocklist/changes:
    get:
      summary: What changed on the block list, for knockwatch firewall
      x-scope: read
      parameters:
        - {name: cursor, in: query, description: "From the previous answer. With none, or one that is too old, the answer is the whole list.", schema: {type: string}}
        - {name: include_gate, in: query, description: Include the automatic blocks from native events and the portal, schema: {type: boolean}, example: true}
        - {name: wait, in: query, description: "How long to wait for a change, at most 25s", schema: {type: string}, example: 10s}
      responses:
        "200":
          description: The changes
          content:
            application/json:
              schema:
                type: object
                required: [cursor, full, entries]
                properties:
                  cursor: {type: string}
                  full: {type: boolean, description: The entries are the whole list}
                  entries:
                    type: array
                    items:
                      type: object
                      required: [cidr, timeout_ms]
                      properties:
                        cidr: {type: string}
                        timeout_ms: {type: integer, format: int64, description: "How much longer it is blocked, or 0 if it no longer is"}
        default: {$ref: "#/components/responses/Error"}
  /v1/firewalls:
    post:
      summary: Report that a host enforces the block list, every 20 seconds
      x-scope: read
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name]
              properties:
                name: {type: string}
                ports: {type: string, example: "22,8000-8100"}
                include_gate: {type: boolean}
                entries: {type: integer}
                problem: {type: string}
                stopped: {type: boolean}
      responses:
        "200":
          description: The report is stored
          content: {application/json: {schema: {type: object}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/decisions:
    get:
      summary: The blocks in force, as CrowdSec's local API lists them
      x-scope: read
      security: [{bouncer: []}, {token: []}]
      parameters:
        - {name: ip, in: query, description: Only those that contain this address, schema: {type: string}, example: 198.51.100.7}
        - {name: range, in: query, description: Only those that contain this CIDR, schema: {type: string}, example: 192.0.2.0/25}
      responses:
        "200":
          description: The decisions, or null if there are none
          content: {application/json: {schema: {$ref: "#/components/schemas/Bans"}}}
        "403": {$ref: "#/components/responses/BouncerRefused"}
        default: {$ref: "#/components/responses/Error"}
  /v1/decisions/stream:
    get:
      summary: What changed since this bouncer's last request, as in CrowdSec's local API
      x-scope: read
      security: [{bouncer: []}, {token: []}]
      parameters:
        - {name: startup, in: query, description: Send the whole list, schema: {type: boolean}, example: true}
        - {name: scopes, in: query, schema: {type: string}, example: "ip,range"}
        - {name: origins, in: query, schema: {type: string}, example: knockwatch}
        - {name: scenarios_containing, in: query, schema: {type: string}, example: manual}
        - {name: scenarios_not_containing, in: query, schema: {type: string}, example: gate}
      responses:
        "200":
          description: The changes. No value is in both lists.
          content:
            application/json:
              schema:
                type: object
                required: [new, deleted]
                properties:
                  new: {$ref: "#/components/schemas/Bans"}
                  deleted: {$ref: "#/components/schemas/Bans"}
        "403": {$ref: "#/components/responses/BouncerRefused"}
        default: {$ref: "#/components/responses/Error"}
  /v1/usage-metrics:
    post:
      summary: Accepts and discards a bouncer's usage figures
      x-scope: read
      security: [{bouncer: []}, {token: []}]
      responses:
        "201": {description: Accepted}
        "403": {$ref: "#/components/responses/BouncerRefused"}
        default: {$ref: "#/components/responses/Error"}
  /v1/blocks:
    get:
      summary: List the blocks in force, those that end soonest first
      x-scope: read
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                type: object
                required: [blocks, next]
                properties:
                  blocks: {type: array, items: {$ref: "#/components/schemas/Block"}}
                  next: {$ref: "#/components/schemas/Next"}
        default: {$ref: "#/components/responses/Error"}
    post:
      summary: Block an address or a network
      description: Give ip or cidr. One that overlaps allow or trusted_proxies is refused with 409.
      x-scope: admin
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                ip: {type: string}
                cidr: {type: string}
                duration: {$ref: "#/components/schemas/Duration"}
                reason: {type: string}
      responses:
        "201": {$ref: "#/components/responses/Block"}
        default: {$ref: "#/components/responses/Error"}
  /v1/blocks/{cidr}:
    delete:
      summary: Lift a block
      x-scope: admin
      parameters:
        - {name: cidr, in: path, required: true, description: An address or a CIDR; its slash need not be escaped, schema: {type: string}}
      responses:
        "200": {$ref: "#/components/responses/Block"}
        default: {$ref: "#/components/responses/Error"}
  /v1/locks:
    get:
      summary: List the locks that have not been lifted
      x-scope: read
      responses:
        "200":
          description: All of them
          content:
            application/json:
              schema:
                type: object
                required: [locks, account_locks]
                properties:
                  locks: {type: array, items: {$ref: "#/components/schemas/Lock"}}
                  account_locks: {type: array, description: "The login gate's, up to 1,000", items: {$ref: "#/components/schemas/AccountLock"}}
        default: {$ref: "#/components/responses/Error"}
    post:
      summary: Lock an IAM user, or an application's account
      description: An IAM lock's incident shows how it went. A protected user, or observe mode, gets 409.
      x-scope: admin
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [user]
              properties:
                account: {type: string, description: The AWS account id of an IAM user}
                app: {type: string, description: "The application, in place of account"}
                user: {type: string}
                duration: {$ref: "#/components/schemas/Duration"}
      responses:
        "201":
          description: The application's account, locked for its unknown devices
          content: {application/json: {schema: {$ref: "#/components/schemas/AccountLock"}}}
        "202": {$ref: "#/components/responses/Lock"}
        default: {$ref: "#/components/responses/Error"}
  /v1/locks/{account}/{user}:
    delete:
      summary: Lift a lock
      x-scope: admin
      parameters:
        - {name: account, in: path, required: true, description: "An AWS account id, or an application", schema: {type: string}}
        - {name: user, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: The application's account, unlocked
          content: {application/json: {schema: {$ref: "#/components/schemas/AccountLock"}}}
        "202": {$ref: "#/components/responses/Lock"}
        default: {$ref: "#/components/responses/Error"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer}
    bouncer: {type: apiKey, in: header, name: X-Api-Key}
  parameters:
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}, example: 10}
    cursor: {name: cursor, in: query, description: The "next" value of the previous page, schema: {type: string}}
    since: {name: since, in: query, description: "From this time on: RFC 3339, a date, or a duration ago", schema: {type: string}, example: 24h}
    until: {name: until, in: query, description: Before this time, schema: {type: string}, example: "2026-01-05T09:00:00Z"}
    resource: {name: resource, in: query, schema: {type: string}, example: iamuser/alice}
  responses:
    BouncerRefused:
      description: The token is missing or unknown, lacks the read scope, or is tied to one app
      content:
        application/json:
          schema: {type: object, required: [message], properties: {message: {type: string}}}
    Error:
      description: What went wrong. 429 and 503 come with Retry-After.
      content:
        application/json:
          schema: {type: object, required: [error], properties: {error: {type: string}}}
    Health:
      description: The server is healthy
      content:
        application/json:
          schema: {type: object, required: [status], properties: {status: {type: string}}}
    Case:
      description: The case
      content: {application/json: {schema: {$ref: "#/components/schemas/Case"}}}
    Incident:
      description: The incident
      content: {application/json: {schema: {$ref: "#/components/schemas/Incident"}}}
    Block:
      description: The block
      content: {application/json: {schema: {$ref: "#/components/schemas/Block"}}}
    Lock:
      description: The lock
      content: {application/json: {schema: {$ref: "#/components/schemas/Lock"}}}
  schemas:
    Next: {type: string, description: "The cursor of the next page, empty on the last"}
    Duration: {type: string, example: 4h}
    Time: {type: string, format: date-time}
    Severity: {type: string, enum: [LOW, MEDIUM, HIGH, CRITICAL]}
    Status: {type: string, enum: [NEW, ACKNOWLEDGED, RESOLVED, FALSE_POSITIVE]}
    Outcome: {type: string, enum: [success, failure, unknown_user, denied, unknown]}
    Method: {type: string, enum: [password, key, passkey, federated, token]}
    GateAction: {type: string, enum: [allow, challenge, mfa, deny]}
    Reasons:
      type: array
      description: Their points add up to the score. A reason with 0 points explains why the action differs from what the score alone would give.
      items:
        type: object
        required: [factor, points, detail]
        properties: {factor: {type: string}, points: {type: integer}, detail: {type: string}}
    Event:
      allOf: [{$ref: "#/components/schemas/Login"}, {$ref: "#/components/schemas/Result"}]
    Result:
      type: object
      required: [outcome]
      properties:
        outcome: {type: string, enum: [success, failure, unknown_user]}
        mfa: {type: string, enum: [passed, failed]}
    Login:
      type: object
      required: [ip]
      properties:
        id: {type: string, description: A second event with the same app and id is a duplicate}
        time: {$ref: "#/components/schemas/Time"}
        app: {type: string, default: web}
        user: {type: string}
        ip: {type: string}
        user_agent: {type: string}
        referer: {type: string}
        accept_language: {type: string}
        device: {type: string}
        method: {$ref: "#/components/schemas/Method"}
        host: {type: string, description: The machine that was signed in to}
        credential: {type: string, description: "A key's fingerprint or id, never a secret"}
        country: {type: string}
        city: {type: string}
        latitude: {type: number}
        longitude: {type: number}
        asn: {type: integer}
        anonymous: {type: boolean}
    Attempt:
      type: object
      required: [id, time, kind, outcome, app, resource]
      properties:
        id: {type: string}
        event_id: {type: string, description: The id that the record itself gave}
        partial: {type: boolean, description: A fuller record of the same sign-in may replace this one}
        time: {$ref: "#/components/schemas/Time"}
        kind: {type: string, enum: [console, role, identity_center, log, native]}
        outcome: {$ref: "#/components/schemas/Outcome"}
        resource: {type: string, description: Empty when no account is named}
        principal_type: {type: string, enum: [iamuser, root, role, ssouser]}
        app: {type: string}
        user: {type: string}
        session: {type: string}
        user_id: {type: string}
        arn: {type: string}
        account: {type: string}
        region: {type: string}
        target_role: {type: string}
        ip: {type: string}
        user_agent: {type: string}
        referer: {type: string}
        accept_language: {type: string}
        device: {type: string, description: The hash of the device id}
        mfa: {type: string, enum: [passed, failed, none]}
        method: {$ref: "#/components/schemas/Method"}
        host: {type: string, description: The machine that was signed in to}
        credential: {type: string, description: A key's fingerprint or id}
        origin:
          type: object
          description: Where the event was read
          required: [file]
          properties:
            file: {type: string}
            line: {type: integer}
        country: {type: string}
        city: {type: string}
        latitude: {type: number}
        longitude: {type: number}
        asn: {type: integer}
        network: {type: string}
        anonymous: {type: boolean}
        relay: {type: boolean, description: "The address is a privacy relay's, such as iCloud Private Relay"}
        browser: {type: string}
        browser_version: {type: string}
        system: {type: string}
        form: {type: string}
        action: {$ref: "#/components/schemas/GateAction"}
        score: {type: integer}
        reasons: {$ref: "#/components/schemas/Reasons"}
        abnormal: {type: boolean, description: The score is above the limit for allow}
        challenged: {type: boolean, description: The score is in the honeypot's band}
        enforced: {type: boolean, description: "The application asked first; if not, action is what the gate would have said"}
    Verdict: {type: string, enum: [takeover, exposed, attack, unusual]}
    Case:
      type: object
      required: [case_id, verdict, severity, status, title, summary, resources, addresses, incidents, timeline,
                 next_steps, first_seen, last_seen, url]
      properties:
        case_id: {type: string}
        verdict: {$ref: "#/components/schemas/Verdict"}
        severity: {$ref: "#/components/schemas/Severity"}
        status: {$ref: "#/components/schemas/Status"}
        title: {type: string}
        summary: {type: string}
        resources: {type: array, items: {type: string}}
        addresses: {type: array, items: {type: string}}
        incidents: {type: array, items: {type: string}}
        timeline:
          type: array
          items:
            type: object
            required: [time, text]
            properties:
              time: {$ref: "#/components/schemas/Time"}
              text: {type: string}
        next_steps:
          type: array
          items:
            type: object
            required: [text, command]
            properties:
              text: {type: string}
              command: {type: string, description: For a POSIX shell; empty where there is none}
        note: {type: string}
        withdrawn: {type: string, description: Why later events undid the case}
        merged_into: {type: string, description: The case that took over the evidence of a withdrawn one}
        first_seen: {$ref: "#/components/schemas/Time"}
        last_seen: {$ref: "#/components/schemas/Time"}
        url: {type: string}
    Incident:
      type: object
      required: [incident_id, rule, event_type, resource, arn, severity, status, count, source, account, region,
                 summary, meta, actions, url, first_seen, last_seen, created_at, updated_at]
      properties:
        incident_id: {type: string}
        case_id: {type: string, description: "The incident's case, if it has one"}
        background: {type: boolean, description: Set when the incident needs no case}
        rule: {type: string}
        event_type: {type: string}
        resource: {type: string}
        arn: {type: string}
        severity: {$ref: "#/components/schemas/Severity"}
        status: {$ref: "#/components/schemas/Status"}
        count: {type: integer}
        source: {type: string}
        account: {type: string}
        region: {type: string}
        summary: {type: string}
        meta:
          type: object
          required: [ip, device]
          properties:
            ip: {type: string}
            device: {type: object, properties: {summary: {type: string}, ua: {type: string}}}
            attempt_id: {type: string}
            user: {type: string}
            country: {type: string}
            city: {type: string}
            asn: {type: integer}
            network: {type: string}
            anonymous: {type: boolean}
            target_role: {type: string}
            addresses: {type: array, items: {type: string}, description: Up to 10}
            users: {type: array, items: {type: string}, description: Up to 10}
        actions: {type: array, items: {$ref: "#/components/schemas/Action"}}
        note: {type: string}
        withdrawn: {type: string, description: Why late events disproved the incident}
        url: {type: string}
        first_seen: {$ref: "#/components/schemas/Time"}
        last_seen: {$ref: "#/components/schemas/Time"}
        created_at: {$ref: "#/components/schemas/Time"}
        updated_at: {$ref: "#/components/schemas/Time"}
    Action:
      type: object
      required: [id, kind, target, state, updated_at]
      properties:
        id: {type: string}
        kind: {type: string, enum: [lock, unlock, disable_keys, delete_login_profile, revoke_sessions, block, unblock, waf, mail, notify]}
        target: {type: string}
        state: {type: string, enum: [TRIGGERED, RUNNING, SUCCEEDED, FAILED, SKIPPED]}
        detail: {type: string}
        reason: {type: string}
        enforcement: {type: string, enum: [enforced, partly_enforced, not_enforced], description: "Of a block, when it was made. The reason says more."}
        until: {$ref: "#/components/schemas/Time"}
        updated_at: {$ref: "#/components/schemas/Time"}
    Update:
      type: object
      required: [time, source, type, resource, severity, arn, meta, incident_id, url, cursor]
      properties:
        time: {type: integer, format: int64, description: Epoch milliseconds}
        source: {type: string}
        type: {type: string, description: The incident's event_type}
        resource: {type: string}
        severity: {$ref: "#/components/schemas/Severity"}
        arn: {type: string}
        meta: {type: object, properties: {ip: {type: string}}}
        incident_id: {type: string}
        url: {type: string}
        action: {$ref: "#/components/schemas/Action"}
        cursor: {type: string}
    CampaignAccount:
      type: object
      required: [app, user, resource, logins]
      properties:
        app: {type: string}
        user: {type: string}
        resource: {type: string}
        reset_at: {$ref: "#/components/schemas/Time"}
        logins:
          type: array
          items:
            type: object
            required: [attempt_id, time, ip, got_in]
            properties:
              attempt_id: {type: string}
              time: {$ref: "#/components/schemas/Time"}
              ip: {type: string}
              country: {type: string}
              device: {type: string}
              action: {$ref: "#/components/schemas/GateAction"}
              got_in: {type: boolean}
    Counts: {type: object, additionalProperties: {type: integer}}
    Ranking:
      type: array
      items: {type: object, required: [name, count], properties: {name: {type: string}, count: {type: integer}}}
    Stats:
      type: object
      required: [since, until, attempts, abnormal, challenges, factors]
      properties:
        since: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        attempts: {type: integer}
        successes: {type: integer}
        signed_in: {type: integer}
        stopped: {type: integer}
        failures: {type: integer}
        abnormal: {type: integer, description: Logins that scored above the limit for allow}
        challenges: {type: integer, description: Logins that scored in the honeypot's band}
        foreign: {type: integer, description: Logins that got points for another country}
        outcomes: {$ref: "#/components/schemas/Counts"}
        actions: {$ref: "#/components/schemas/Counts"}
        factors: {$ref: "#/components/schemas/Counts"}
        step_seconds: {type: integer, description: The span of one item of series}
        series:
          type: array
          items:
            type: object
            properties:
              time: {$ref: "#/components/schemas/Time"}
              attempts: {type: integer}
              successes: {type: integer}
              signed_in: {type: integer}
              stopped: {type: integer}
              failures: {type: integer}
              abnormal: {type: integer}
        top:
          type: object
          properties:
            accounts: {$ref: "#/components/schemas/Ranking"}
            addresses: {$ref: "#/components/schemas/Ranking"}
            networks: {$ref: "#/components/schemas/Ranking"}
            countries: {$ref: "#/components/schemas/Ranking"}
            approximate: {type: boolean}
        open_cases: {$ref: "#/components/schemas/Counts"}
        open_incidents: {type: integer, description: "The current number, capped at 1,000"}
        waiting_incidents: {type: integer, description: "The open incidents that are not background, capped at 1,000"}
        blocks: {type: integer, description: "The current number, capped at 1,000"}
        locks: {type: integer, description: "The current number, capped at 1,000"}
    Block:
      type: object
      required: [cidr, reason, manual, repeats, created_at, until]
      properties:
        cidr: {type: string}
        reason: {type: string}
        manual: {type: boolean}
        incident_id: {type: string}
        repeats: {type: integer}
        created_at: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        lifted: {type: boolean}
        except: {type: array, items: {type: string}, description: The parts of the network that are not blocked.}
        rule: {type: string}
        app: {type: string, description: The app that was attacked. Absent on a manual block.}
        host: {type: string, description: "The host that was attacked, if its log names it."}
        gate: {type: boolean, description: The attack came as native events or through the portal.}
        gate_not_asked: {type: boolean, description: The app reported the sign-in without asking the login gate.}
    Bans:
      type: array
      nullable: true
      items:
        type: object
        required: [id, origin, type, scope, value, duration, scenario]
        properties:
          id: {type: integer, format: int64}
          origin: {type: string, enum: [knockwatch]}
          type: {type: string, enum: [ban]}
          scope: {type: string, enum: [Ip, Range]}
          value: {type: string}
          duration: {type: string, example: 3h59m58s}
          scenario: {type: string, description: 'Ends in "-gate" for a block from the login gate', example: knockwatch/ip_failures}
    AccountLock:
      type: object
      required: [app, user, until]
      properties:
        app: {type: string}
        user: {type: string}
        until: {$ref: "#/components/schemas/Time"}
        incident_id: {type: string}
        reason: {type: string}
    Lock:
      type: object
      required: [account, user, state, profile, incident_id, created_at]
      properties:
        account: {type: string}
        user: {type: string}
        state: {type: string, enum: [pending, locked, lifting]}
        profile: {type: string, enum: [spare_known, deny_all]}
        incident_id: {type: string}
        created_at: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
