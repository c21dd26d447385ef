# The sample shop; see docs/sample.md. Every secret here is public, and only for this demo.
#   docker compose up --build
#   open http://localhost:8080 and log in as user@acme.example with the password demo-password

x-service: &service
  build: .
  init: true
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 20s

x-environment: &environment
  REGISTRY_URL: postgres://registry:demo-registry@primary:5432/registry
  REGISTRY_KEY: demo-registry-key-which-everyone-can-read
  SIGNING_KEYS: demo-signing-key-which-everyone-can-read
  STATUS_KEY: demo-status-key-which-everyone-can-read
  KAFKAJS_NO_PARTITIONER_WARNING: '1'

x-postgres: &postgres
  image: postgres:18.0
  restart: unless-stopped
  healthcheck:
    # Over TCP, since the image's temporary first server listens on a socket only.
    test: pg_isready --host=127.0.0.1 --username=postgres
    interval: 2s
    retries: 60

services:
  nginx:
    image: nginx:1.28.0-alpine
    restart: unless-stopped
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - ./docker/nginx.conf:/etc/nginx/conf.d/default.conf:ro
    healthcheck:
      test: wget -q -O /dev/null http://127.0.0.1:8080/health
      interval: 5s
    depends_on:
      gateway: { condition: service_healthy }
      orders: { condition: service_healthy }

  gateway:
    <<: *service
    command: node gateway/src/main.js
    environment:
      <<: *environment
      ACCOUNTS_URL: postgres://accounts:demo-accounts@primary:5432/accounts
      JWT_SECRET: demo-token-secret-which-everyone-can-read
      SHOP_DOMAIN: localhost
      ORDERS_ADDRESSES: dns+http://orders:3000
      BILLING_ADDRESSES: dns+http://billing:3000
      ADMIN_EMAIL: admin@shop.example
      ADMIN_PASSWORD: demo-password
      DEMO_PASSWORD: demo-password
    depends_on:
      primary: { condition: service_healthy }

  orders:
    <<: *service
    command: node orders/src/main.js
    deploy: { replicas: 2 }
    environment:
      <<: *environment
      DATABASE_URL: postgres://orders:demo-orders@primary:5432/orders
      DATABASE_ADMIN_URL: postgres://orders_owner:demo-orders-owner@primary:5432/orders
      REPLICA_URL: postgres://replica:5432
      CATALOG_URL: mysql://catalog:demo-catalog@catalog:3306/catalog
      BILLING_ADDRESSES: dns+http://billing:3000
      EVENTS_URL: kafka://kafka:9092
    depends_on:
      billing: { condition: service_healthy }
      catalog: { condition: service_healthy }

  billing:
    <<: *service
    command: node billing/src/main.js
    environment:
      <<: *environment
      DATABASE_URL: postgres://billing:demo-billing@primary:5432/billing
      DATABASE_ADMIN_URL: postgres://billing_owner:demo-billing-owner@primary:5432/billing
      REPLICA_URL: postgres://replica:5432
      EVENTS_URL: kafka://kafka:9092
    depends_on:
      replica: { condition: service_healthy }
      kafka: { condition: service_healthy }

  primary:
    <<: *postgres
    command: postgres -c wal_keep_size=1GB
    environment:
      POSTGRES_PASSWORD: demo-superuser
      REPLICATION_PASSWORD: demo-replication
      REGISTRY_PASSWORD: demo-registry
      ACCOUNTS_PASSWORD: demo-accounts
      ORDERS_PASSWORD: demo-orders
      ORDERS_OWNER_PASSWORD: demo-orders-owner
      BILLING_PASSWORD: demo-billing
      BILLING_OWNER_PASSWORD: demo-billing-owner
    volumes:
      - primary:/var/lib/postgresql
      - ./docker/databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro
      - ./docker/allow-replication.sh:/docker-entrypoint-initdb.d/allow-replication.sh:ro

  replica:
    <<: *postgres
    user: postgres
    entrypoint: sh /start-replica.sh
    environment:
      PGHOST: primary
      PGUSER: replicator
      PGPASSWORD: demo-replication
    volumes:
      - replica:/var/lib/postgresql
      - ./docker/start-replica.sh:/start-replica.sh:ro
    depends_on:
      primary: { condition: service_healthy }

  catalog:
    image: mariadb:10.11.14
    restart: unless-stopped
    environment:
      MARIADB_RANDOM_ROOT_PASSWORD: '1'
      MARIADB_DATABASE: catalog
      MARIADB_USER: catalog
      MARIADB_PASSWORD: demo-catalog
    volumes:
      - catalog:/var/lib/mysql
    healthcheck:
      test: healthcheck.sh --connect --innodb_initialized
      interval: 2s
      retries: 60

  kafka:
    image: apache/kafka:3.9.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: '1'
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: '1'
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: '0'
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      # Healthy once the topic is there, so that billing can subscribe at its first try.
      test: >-
        /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092
        --create --if-not-exists --topic order.placed --partitions 4
      interval: 15s
      timeout: 30s
      retries: 10

volumes:
  primary:
  replica:
  catalog:
  kafka:
