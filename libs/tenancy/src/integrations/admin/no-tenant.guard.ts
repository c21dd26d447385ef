import { type CanActivate, type ExecutionContext, Inject, Injectable } from '@nestjs/common';
import { newRoute } from '../../context/context';
import { httpClaimOf } from '../../inbound/http-transport-adapter';
import { Runtime } from '../../module/runtime';

/**
 * An operator's request may name a tenant by chance, through its host, a cookie or a proxy's header.
 * That claim is dropped, so it is neither refused nor in force.
 */
@Injectable()
export class NoTenantGuard implements CanActivate {
  constructor(@Inject(Runtime) private readonly runtime: Runtime) {}

  canActivate(context: ExecutionContext): true {
    const claim = httpClaimOf(context.switchToHttp().getRequest());
    if (!claim) return true;
    claim.key = undefined;
    claim.route = newRoute(claim.route.unit);
    for (const resolver of this.runtime.options.resolvers ?? []) claim.heard.add(resolver);
    return true;
  }
}
