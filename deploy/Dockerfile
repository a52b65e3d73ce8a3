# From the project's root: docker build -f deploy/Dockerfile -t gridfly .
ARG BASE=python:3.12-slim

FROM $BASE AS build
ARG EXTRAS=modbus,mqtt,http
COPY pyproject.toml README.md LICENSE gridfly.py /source/
COPY docs/alarm.md /source/docs/
COPY protocol /source/protocol
COPY node /source/node
COPY launcher /source/launcher
RUN python3 -m venv /opt/gridfly \
    && /opt/gridfly/bin/pip install --no-cache-dir "/source[$EXTRAS]"

FROM $BASE
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin gridfly \
    && install -d -o gridfly -g gridfly -m 0750 /run/gridfly /var/lib/gridfly
COPY --from=build /opt/gridfly /opt/gridfly
ENV PATH=/opt/gridfly/bin:$PATH STATE_DIRECTORY=/var/lib/gridfly
USER 10001
EXPOSE 4700/udp
HEALTHCHECK --interval=60s CMD ["gridfly", "status", "/run/gridfly"]
ENTRYPOINT ["gridfly"]
CMD ["node", "/etc/gridfly/gridfly.toml"]
