import type { IncomingMessage } from 'node:http';
import { Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { DataSource } from 'typeorm';
import type { Recipe } from '../config';
import { dataSourceCache, tenantOf } from '../data-sources';

export const recipe: Recipe = (config) => {
  const of = dataSourceCache(config);
  const useFactory = (request: IncomingMessage) => of(tenantOf(request));
  return {
    providers: [{ provide: DataSource, scope: Scope.REQUEST, inject: [REQUEST], useFactory }],
  };
};
