# One image for servers and workers. Build it from the repository's root:
#   docker build -f compose/Dockerfile -t synthorg:local .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY synthorg synthorg
COPY api api
COPY workers workers
RUN python -m venv /opt/synthorg && /opt/synthorg/bin/pip install --no-cache-dir ".[postgres]"

FROM python:3.11-slim
# A new volume takes the owner and the mode of the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --create-home synthorg \
    && install -d -o synthorg -g synthorg -m 0700 /data
COPY --from=build /opt/synthorg /opt/synthorg
ENV PATH=/opt/synthorg/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /app
EXPOSE 3001 3003
CMD ["synthorg", "serve", "--host", "0.0.0.0", "--data-dir", "/data"]
