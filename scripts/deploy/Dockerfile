# An example, not yet built by Docker or run on a cluster. From the repository's root:
#
#   docker build --pull -f scripts/deploy/Dockerfile -t fastserve .
#   docker run --rm -p 127.0.0.1:8080:8080 fastserve

FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
# A cached base image may lack Go's security fixes, so this asks for the newest patch release.
RUN toolchain=$(go list -m -f 'go{{.Version}}' go@1.26) && \
    GOTOOLCHAIN=$toolchain CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -ldflags "-s -w" -o /fastserve ./cmd/fastserve
# The default address, 127.0.0.1, cannot be reached from outside a container.
RUN echo 'httpserver: {default: {port: 8080}}' >/fastserve.yml
RUN mkdir -p /skeleton/tmp && chmod 1777 /skeleton/tmp

FROM scratch
# These verify HTTPS backends.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
# The proxy spools the bodies of slow clients in /tmp.
COPY --from=build /skeleton/ /
COPY --from=build /fastserve /fastserve
COPY --from=build /fastserve.yml /etc/fastserve/fastserve.yml
ENV FASTSERVE_CONFIG=/etc/fastserve/fastserve.yml
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/fastserve"]
