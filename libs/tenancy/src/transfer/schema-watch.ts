// Ends a move whose tables change under it. An older release, an operator or the app itself may change
// them without asking, and what the move does not know of would be neither copied nor fenced.

import { TenancyError } from '../errors';
import { migrationState } from '../provisioning/schema-changes';
import { type TenantData, tenantData } from '../provisioning/tenant-data';
import { requireCurrent } from './move-checks';
import type { Route } from './route';

function shapeOf({ own, sequences, objects }: TenantData): string {
  const tables = own.map(({ name, columns, partitions }) => [name, columns, partitions]);
  // A trigger that another move has muted is given back with more parentheses.
  const bare = objects.map((each) => ({
    ...each,
    definition: each.definition.replace(/[()]/g, ''),
  }));
  // The catalog lists them in no order.
  return String(
    [tables, sequences, bare].flatMap((list) => list.map((each) => JSON.stringify(each)).sort()),
  );
}

export class SchemaWatch {
  #stamp = { tables: '', triggers: '' };

  constructor(
    private readonly id: string,
    private readonly route: Route,
  ) {}

  /** Call it once changes are logged. */
  async start(): Promise<void> {
    this.#stamp = await this.route.source.moves.stamp(this.id);
  }

  async requireUnchanged(): Promise<void> {
    const { source, target, old } = this.route;
    for (const { pinned } of [source, target])
      requireCurrent(pinned, await migrationState(pinned, {}), 'A placement of the move');
    const { triggers } = this.#stamp;
    await this.start();
    if (this.#stamp.triggers === triggers && shapeOf(await tenantData(source)) === shapeOf(old))
      return;
    throw new TenancyError(
      'DATA_SOURCE_UNAVAILABLE',
      "The tenant's tables, sequences or other objects were changed during its move. It stays where it is. Move it again.",
    );
  }

  /** Whether no table has come or gone since `requireUnchanged`. It is quick enough for the pause. */
  async isAsChecked(): Promise<boolean> {
    const { tables, triggers } = await this.route.source.moves.stamp(this.id);
    return tables === this.#stamp.tables && triggers === this.#stamp.triggers;
  }
}
