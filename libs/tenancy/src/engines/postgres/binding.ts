// A binding on PostgreSQL: its settings, and the SQL that applies them. That SQL lasts only until
// the transaction ends, so a transaction-mode pooler cannot pass a binding to another client.

import { TenancyError } from '../../errors';
import type { Binding, BindingSettings } from '../connection';
import type { Placement } from '../endpoint';
import type { BindingPurpose } from '../engine';
import type { Fence } from '../fence';
import { POSTGRES } from '../dialect';
import { endsTransaction } from '../transaction-control';
import type { ExtraStatement } from './extra-statements';
import { fenceCheck } from './fence-check';
import {
  ADMIN_SETTING,
  FORWARDER_SCHEMA,
  HIDDEN_SETTING,
  SUPPORT_SCHEMA,
  TENANT_SETTING,
} from './names';
import { identifier, literal } from './quoting';

export function bindingSettingsOf(placement: Placement, purpose: BindingPurpose): BindingSettings {
  const { schema, tenantId, followsPath, searchPath = [] } = placement;
  // The reporting role has a policy of its own on the row tenants' tables.
  const isolation = purpose.reporting ? 'row' : placement.isolation;
  const settings: Record<string, string> = {};
  const sharesDatabase = isolation === 'schema' || isolation === 'row';
  if (sharesDatabase || purpose.admin || (isolation && schema !== 'public' && !followsPath)) {
    // `public` may hold another tenant's tables, so a schema tenant gets forwarders in its place.
    const path = new Set(
      isolation === 'schema'
        ? [schema, ...searchPath, SUPPORT_SCHEMA, FORWARDER_SCHEMA]
        : [schema, 'public', ...searchPath, SUPPORT_SCHEMA],
    );
    // `pg_temp` goes last, so that a temporary table cannot shadow a tenant's table.
    settings.search_path = `${[...path].map((name) => identifier(name)).join(', ')}, pg_temp`;
  }
  if (isolation === 'row') settings[TENANT_SETTING] = tenantId ?? '';
  if (purpose.hidden) settings[HIDDEN_SETTING] = purpose.hidden.join();
  if (purpose.admin) settings[ADMIN_SETTING] = 'on';
  if (purpose.timeoutMs) settings.statement_timeout = String(purpose.timeoutMs);
  return settings;
}

/** A binding as SQL, in two forms. Both last until the transaction ends. */
export interface BindingStatements {
  /** The names of the settings. */
  readonly names: string[];
  /**
   * One statement, for the extended protocol. It checks the fence too.
   * @param opens It starts a transaction of several statements.
   */
  call(opens?: boolean): ExtraStatement;
  /**
   * For simple queries and after BEGIN. Unlike a SELECT, SET LOCAL still lets the transaction
   * choose its isolation level.
   */
  readonly commands: ExtraStatement[];
  /** The check of the fence, if there is one, to send after `commands`. It takes a snapshot. */
  check(asText: boolean): ExtraStatement[];
}

/** Builds each form on demand. Cached per tenant, they would outweigh its pinned data source. */
class LocalBindingStatements implements BindingStatements {
  readonly names: string[];

  constructor(
    private readonly settings: BindingSettings,
    private readonly fence: Fence | undefined,
  ) {
    this.names = Object.keys(settings);
  }

  call(opens = false): ExtraStatement {
    let text = '';
    for (const [index, name] of this.names.entries()) {
      text += `${text ? ',' : 'SELECT'} pg_catalog.set_config('${name}', $${index + 1}, true)`;
    }
    const { fence } = this;
    const values = Object.values(this.settings);
    if (!fence) return { text, values };
    const check = fenceCheck(`$${values.push(fence.name)}`, opens || fence.moving);
    return { text: `${text ? `${text},` : 'SELECT'} ${check}`, values };
  }

  check(asText: boolean): ExtraStatement[] {
    const { fence } = this;
    if (!fence) return [];
    const text = `SELECT ${fenceCheck(asText ? literal(fence.name) : '$1', true)}`;
    return [{ text, values: [fence.name] }];
  }

  get commands(): ExtraStatement[] {
    return Object.entries(this.settings).map(([name, value]) => ({
      // A path is a list of identifiers, which are quoted already.
      text: `SET LOCAL ${name} = ${name === 'search_path' ? value : literal(value)}`,
    }));
  }
}

export function bindingStatementsOf({
  settings,
  readOnly,
  fence,
}: Binding): BindingStatements | undefined {
  const statements = new LocalBindingStatements(
    readOnly ? { ...settings, transaction_read_only: 'on' } : settings,
    fence,
  );
  return statements.names.length > 0 || fence ? statements : undefined;
}

const CHAINS = /\band\s+chain/i;

/** An error for SQL that continues after its COMMIT or ROLLBACK, where the binding has ended. */
export function escapeFromBinding(text: string): TenancyError | undefined {
  if (!text.includes(';') && !endsTransaction(POSTGRES.controlOf(text))) return undefined;
  const escapes = POSTGRES.readings(text).some((statements) =>
    statements.some(
      (statement, index) =>
        endsTransaction(POSTGRES.controlOf(statement)) &&
        (index < statements.length - 1 || CHAINS.test(statement)),
    ),
  );
  if (!escapes) return undefined;
  return new TenancyError(
    'ISOLATION_UNSAFE',
    'An SQL text ends its transaction and then goes on, which would leave the rest without its tenant. Send what follows the COMMIT or ROLLBACK as a query of its own.',
  );
}
