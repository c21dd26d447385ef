import type { IncomingMessage } from 'node:http';
import { CLS_REQ, ClsModule } from 'nestjs-cls';
import { DataSource } from 'typeorm';
import type { Recipe } from '../config';
import { dataSourceCache, tenantOf } from '../data-sources';

export const recipe: Recipe = (config) => {
  const of = dataSourceCache(config);
  const useFactory = (request: IncomingMessage) => of(tenantOf(request));
  return {
    imports: [
      ClsModule.forRoot({ middleware: { mount: true } }),
      ClsModule.forFeatureAsync({ provide: DataSource, inject: [CLS_REQ], useFactory }),
    ],
  };
};
