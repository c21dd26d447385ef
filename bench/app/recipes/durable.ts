import type { IncomingMessage } from 'node:http';
import { Scope } from '@nestjs/common';
import {
  type ContextId,
  ContextIdFactory,
  type ContextIdStrategy,
  type HostComponentInfo,
  REQUEST,
} from '@nestjs/core';
import { DataSource } from 'typeorm';
import type { Recipe } from '../config';
import { dataSourceCache, tenantOf } from '../data-sources';

class TreePerTenant implements ContextIdStrategy<IncomingMessage> {
  readonly #trees = new Map<string, ContextId>();

  attach(contextId: ContextId, request: IncomingMessage) {
    const tenant = tenantOf(request);
    const tree = this.#trees.get(tenant) ?? ContextIdFactory.create();
    this.#trees.set(tenant, tree);
    return {
      resolve: (info: HostComponentInfo) => (info.isTreeDurable ? tree : contextId),
      payload: { tenant },
    };
  }
}

export const recipe: Recipe = (config) => {
  const of = dataSourceCache(config);
  ContextIdFactory.apply(new TreePerTenant());
  const useFactory = ({ tenant }: { tenant: string }) => of(tenant);
  return {
    providers: [
      { provide: DataSource, scope: Scope.REQUEST, durable: true, inject: [REQUEST], useFactory },
    ],
  };
};
