# docs/install.md shows how to run this.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY cmd cmd
COPY internal internal
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w" -o /out/knockwatch ./cmd/knockwatch \
    && mkdir -p /own/data /own/tmp

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/knockwatch /usr/bin/knockwatch
COPY --from=build --chown=65532:65532 /own/ /
COPY LICENSE NOTICE /usr/share/doc/knockwatch/
USER 65532:65532
WORKDIR /data
VOLUME /data
ENV HOME=/data KNOCKWATCH_LISTEN=:8470
EXPOSE 8470
ENTRYPOINT ["/usr/bin/knockwatch"]
CMD ["serve"]
