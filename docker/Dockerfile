# Two ways to the same image:
#   docker build -f docker/Dockerfile -t fpcd:local .    compiles in BUILDER
#   scripts/build-image                                   packs a binary built on this machine
ARG BUILDER=rust:1.95-bookworm

FROM scratch AS runtime
# A new volume takes its owner from this folder.
COPY --chown=65532:65532 docker/data /data
USER 65532:65532
ENV FPCD_HOME=/data
EXPOSE 7600/tcp 7600/udp 7601/tcp
HEALTHCHECK --interval=5s --timeout=3s --start-period=20s CMD ["/fpcd", "health"]
ENTRYPOINT ["/fpcd"]
CMD ["run"]

# The classic engine builds every stage up to its target. So this one comes before the builder,
# and it copies a folder, which exists with or without the binary.
FROM runtime AS prebuilt
COPY docker/prebuilt/ /

FROM ${BUILDER} AS builder
ARG PROFILE=release
# For `fpcd --version`, as the context has no Git history.
ARG FPCD_COMMIT
WORKDIR /src
COPY . .
RUN scripts/build-static "$PROFILE" /fpcd

FROM runtime
COPY --from=builder /fpcd /fpcd
