import { ConsoleLogger } from '@nestjs/common';
import { tenantMixin } from './tenant-mixin';

/** Nest's logger, with `[tenant=acme]` in text lines and `tenantId` in JSON ones. */
export class TenantConsoleLogger extends ConsoleLogger {
  protected override formatContext(context: string): string {
    const { tenantId } = tenantMixin();
    return super.formatContext(context) + (tenantId ? `[tenant=${tenantId}] ` : '');
  }

  protected override getJsonLogObject(
    ...args: Parameters<ConsoleLogger['getJsonLogObject']>
  ): ReturnType<ConsoleLogger['getJsonLogObject']> {
    return { ...super.getJsonLogObject(...args), ...tenantMixin() };
  }
}
