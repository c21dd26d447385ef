// A placement while an import writes to it. Migrations are kept out, and the app's triggers are muted.
import { digest } from '../engines/digest';
import { withAdminSession } from '../provisioning/admin-session';
import { deleteRows, unmute } from '../provisioning/row-deletion';
import { migrationStateIn } from '../provisioning/schema-changes';
import { type TenantData, tenantData } from '../provisioning/tenant-data';
import {
  type OpenSession,
  type TransferSessions,
  withTransferSession,
} from '../provisioning/transfer-sessions';
import type { Pinned } from '../sources/named-data-source';
import { requireCurrent } from './move-checks';
import { isShared } from './route';
import { requireEmpty } from './row-checks';

export class Arrival {
  /** It is the same for each try, so that the next removes the table of one that has died. */
  readonly #id: string;
  #hasBegun = false;

  constructor(readonly pinned: Pinned) {
    this.#id = digest('import', pinned.snapshot?.key);
  }

  /** @param isCurrent It must have had all migrations. */
  async begin(sessions: TransferSessions, isCurrent: boolean): Promise<[OpenSession, TenantData]> {
    const { pinned } = this;
    await (await sessions.open(pinned)).moves.hold(this.#id);
    const session = await sessions.open(pinned);
    const data = await withAdminSession(pinned, { exclusive: true }, async (admin) => {
      if (isCurrent) requireCurrent(pinned, await migrationStateIn(admin, {}), 'The new placement');
      const found = await tenantData(session);
      if (isShared(session)) await requireEmpty(session, found.own);
      this.#hasBegun = true;
      await session.moves.drop(this.#id);
      await session.moves.create(this.#id);
      return found;
    });
    await session.triggers.mute(data.own);
    return [session, data];
  }

  async end(session: OpenSession): Promise<void> {
    if (!isShared(session)) await session.schema?.refreshViews();
    await unmute(session, this.#id);
    await session.moves.drop(this.#id);
  }

  /** A schema or a database goes with the tenant. Shared tables must be left as they were. */
  async undo(): Promise<void> {
    if (this.pinned.placement.isolation !== 'row' || !this.#hasBegun) return;
    await withTransferSession(this.pinned, async (session) => {
      await deleteRows(session, this.#id);
      await this.end(session);
    });
  }
}
