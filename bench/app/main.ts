import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { AppConfig, Recipe } from './config';
import { Shop, ShopController } from './shop';

/** Takes its configuration from its parent, tells it the port, and then answers with its CPU time. */
async function main(): Promise<void> {
  const [config] = (await once(process, 'message')) as [AppConfig];
  const { recipe } = (await import(`./recipes/${config.recipe}.js`)) as { recipe: Recipe };
  const { imports, providers = [] } = recipe(config);

  @Module({ imports, providers: [...providers, Shop], controllers: [ShopController] })
  class AppModule {}

  const app = await NestFactory.create(AppModule, { logger: ['error'] });
  const server = (await app.listen(0, '127.0.0.1')) as Server;
  process.on('message', () => process.send?.(process.cpuUsage()));
  process.on('disconnect', () => process.exit());
  process.send?.((server.address() as AddressInfo).port);
}

void main();
