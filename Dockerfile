# docs/install.md shows how to run this.
FROM golang:1.26.8 AS build
ARG VERSION
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY cmd cmd
COPY internal internal
COPY deploy/licences.sh deploy/
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/knockwatch ./cmd/knockwatch \
    && deploy/licences.sh linux >/out/THIRD-PARTY-LICENSES \
    && mkdir -p /own/data /own/tmp

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/knockwatch /usr/bin/knockwatch
COPY --from=build --chown=65532:65532 /own/ /
COPY LICENSE NOTICE /usr/share/doc/knockwatch/
COPY --from=build /out/THIRD-PARTY-LICENSES /usr/share/doc/knockwatch/
USER 65532:65532
WORKDIR /data
VOLUME /data
ENV HOME=/data KNOCKWATCH_LISTEN=:8470
EXPOSE 8470
ENTRYPOINT ["/usr/bin/knockwatch"]
CMD ["serve"]
