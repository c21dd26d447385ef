import { type CanActivate, type ExecutionContext, Inject, Injectable } from '@nestjs/common';
import { newContext } from '../../context/context';
import { httpResolutionOf } from '../../inbound/http-transport-adapter';
import { Runtime } from '../../module/runtime';

/**
 * Runs admin routes with no tenant. A request may name one by chance, through its host, a cookie or
 * a proxy's header. That tenant is ignored: it is neither refused nor made current.
 */
@Injectable()
export class NoTenantGuard implements CanActivate {
  constructor(@Inject(Runtime) private readonly runtime: Runtime) {}

  canActivate(executionContext: ExecutionContext): true {
    const resolution = httpResolutionOf(executionContext.switchToHttp().getRequest());
    if (!resolution) return true;
    resolution.key = undefined;
    resolution.signed = false;
    resolution.context = newContext(resolution.context.requestState);
    for (const resolver of this.runtime.options.resolvers ?? [])
      resolution.finishedResolvers.add(resolver);
    return true;
  }
}
