# One image for all services; the command picks one.
FROM node:22.20.0-bookworm-slim AS build
WORKDIR /source
COPY package.json package-lock.json .npmrc ./
COPY scripts/optional-drivers scripts/optional-drivers
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json nest-cli.json ./
COPY libs libs
COPY apps apps
RUN npm run build && npx nest build sample && npm pack --ignore-scripts

# The services install the library as any app does.
FROM node:22.20.0-bookworm-slim
ENV NODE_ENV=production HOST=0.0.0.0 PORT=3000
WORKDIR /app
COPY docker/package.json ./
COPY --from=build /source/nestjs-typeorm-tenancy-*.tgz library.tgz
RUN npm install ./library.tgz --ignore-scripts --no-audit --no-fund --cache .npm && rm -r .npm
COPY --from=build /source/build/apps ./
USER node
EXPOSE 3000
HEALTHCHECK --interval=5s --start-period=60s \
  CMD node -e "fetch('http://127.0.0.1:' + process.env.PORT + '/health').then((r) => process.exit(r.ok ? 0 : 1))"
CMD ["node", "gateway/src/main.js"]
