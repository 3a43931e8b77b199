# From the top of the repository: docker build --file deploy/Dockerfile --tag hookspan:0.1.0 .

FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY crates crates
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --package hookspan \
    && install --strip target/release/hookspan /hookspan

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /hookspan /usr/local/bin/
# A new named volume takes the owner of the folder that it covers.
RUN install --directory --owner=65532 --group=65532 /var/lib/hookspan
USER 65532:65532
WORKDIR /var/lib/hookspan
ENV HOOKSPAN_LISTEN=0.0.0.0:8080 \
    HOOKSPAN_ADMIN_LISTEN=0.0.0.0:8081 \
    HOOKSPAN_DATA_DIR=/var/lib/hookspan/data
VOLUME /var/lib/hookspan
EXPOSE 8080 8081
ENTRYPOINT ["hookspan"]
CMD ["run", "/etc/hookspan/pipelines"]
