import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { AppConfig, Recipe } from './config';
import { readInProcess, type Reads } from './reads';
import { Shop, ShopController } from './shop';

/**
 * Takes its configuration from its parent and tells it the port. It then answers each message: with
 * its CPU time, or with the result of the reads that the message asks for.
 */
async function main(): Promise<void> {
  const [config] = (await once(process, 'message')) as [AppConfig];
  const { recipe } = (await import(`./recipes/${config.recipe}.js`)) as { recipe: Recipe };
  const { imports, providers = [], runAs } = recipe(config);

  @Module({ imports, providers: [...providers, Shop], controllers: [ShopController] })
  class AppModule {}

  const app = await NestFactory.create(AppModule, { logger: ['error'] });
  const server = (await app.listen(0, '127.0.0.1')) as Server;
  process.on('message', (asked: 'cpu' | Reads) => {
    if (asked === 'cpu') process.send?.(process.cpuUsage());
    else
      void readInProcess(app.get(Shop), asked, runAs?.(app)).then((load) => process.send?.(load));
  });
  process.on('disconnect', () => process.exit());
  process.send?.((server.address() as AddressInfo).port);
}

void main();
