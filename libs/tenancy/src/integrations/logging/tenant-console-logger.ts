import { ConsoleLogger } from '@nestjs/common';
import { tenantMixin } from './tenant-mixin';

/**
 * Nest's `ConsoleLogger`, with `[tenant=acme]` in text lines and `tenantId` in JSON ones.
 *
 * @example
 * ```ts
 * const app = await NestFactory.create(AppModule, { logger: new TenantConsoleLogger() });
 * ```
 */
export class TenantConsoleLogger extends ConsoleLogger {
  /** Adds `[tenant=<id>]` after the logger's name in a text line. */
  protected override formatContext(context: string): string {
    const { tenantId } = tenantMixin();
    return super.formatContext(context) + (tenantId ? `[tenant=${tenantId}] ` : '');
  }

  /** Adds `tenantId` to a JSON line. */
  protected override getJsonLogObject(
    ...args: Parameters<ConsoleLogger['getJsonLogObject']>
  ): ReturnType<ConsoleLogger['getJsonLogObject']> {
    return { ...super.getJsonLogObject(...args), ...tenantMixin() };
  }
}
