import type { NestInterceptor } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { ClsServiceManager } from 'nestjs-cls';
import type { Recipe } from '../config';
import { recipe as plain } from './plain';

const cls = ClsServiceManager.getClsService();
const interceptor: NestInterceptor = {
  intercept: (_context, next) => cls.runWith({}, () => next.handle()),
};

/** No tenancy at all: what one interceptor and a CLS store cost before they do anything. */
export const recipe: Recipe = (config) => ({
  ...plain(config),
  providers: [{ provide: APP_INTERCEPTOR, useValue: interceptor }],
});
