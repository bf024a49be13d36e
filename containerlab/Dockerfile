# The image for routers and hosts alike. From the top of the checkout:
#   scripts/package && docker build -t bestqosd -f containerlab/Dockerfile .
# BASE may be any Debian or Ubuntu image whose python3 is 3.11 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3-venv
COPY requirements.lock dist/bestqosd-*.whl /src/
RUN python3 -m venv /opt/bestqosd \
 && /opt/bestqosd/bin/pip install --no-cache-dir --only-binary :all: -c /src/requirements.lock /src/*.whl

FROM ${BASE}
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        iperf3 iproute2 iputils-ping libbpf1 nftables python3 tcpdump wireguard-go wireguard-tools \
 && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
COPY --from=build /opt/bestqosd /opt/bestqosd
RUN ln -s /opt/bestqosd/bin/bestqos /opt/bestqosd/bin/bestqosd /usr/local/bin/ \
 && mkdir -p /etc/bestqosd /run/bestqosd
CMD ["bestqosd", "-c", "/etc/bestqosd/bestqosd.toml"]
