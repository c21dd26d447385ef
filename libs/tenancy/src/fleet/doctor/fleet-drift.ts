// Finds the placements whose tables differ from those of others at the same migrations, whether a
// migration did that or someone by hand.

import type { PinnedAdminSession } from '../../provisioning/admin-session';
import { isChecked } from '../../provisioning/checked-run';
import { Comparison, listParts, readingOf } from '../../provisioning/drift';
import type { Reading } from '../../provisioning/run-record';
import { type Part, type Shape, SHARED_COPY } from '../../provisioning/shape';
import type { NamedDataSource, Pinned } from '../../sources/named-data-source';

/** A tenant that lacks one of these accepts rows that another refuses. */
const KEYS = ['unique index', 'constraint'];
const ADVICE =
  "Make them alike in a migration, or list the name in the data source's allowedDrift.";

interface Member<Subject> extends Reading {
  readonly pinned: Pinned;
  readonly subject: Subject;
}

export interface Drift<Subject> {
  readonly subject: Subject;
  readonly status: 'warning' | 'failed';
  readonly problem: string;
}

export class FleetDrift<Subject> {
  readonly #bySource = new Map<NamedDataSource, [Comparison, Member<Subject>[]]>();

  async add(admin: PinnedAdminSession, subject: Subject): Promise<void> {
    const { source, placement, snapshot } = admin.pinned;
    const reading = isChecked(source) && (await readingOf(admin));
    // A placement that is not set up is reported with the roles.
    if (!reading || reading.shape.size === 0) return;
    const [comparison, members] = this.#bySource.get(source) ?? [new Comparison(source), []];
    this.#bySource.set(source, [comparison, members]);
    const pinned = source.pinTo(placement, snapshot);
    members.push({ ...comparison.add(reading), pinned, subject });
  }

  *found(): Generator<Drift<Subject>> {
    for (const [comparison, members] of this.#bySource.values()) {
      const unexplained = unexplainedAmong(comparison, members);
      for (const member of members) {
        const { subject } = member;
        const { problem } = comparison.judge(member.pinned, member);
        if (problem) yield { subject, status: 'failed', problem };
        const odd = unexplained.filter(({ odd }) => odd.has(member)).map(({ part }) => part);
        const has = odd.filter(({ id }) => member.shape.has(id));
        for (const [parts, text] of [
          [has, 'It has %, which other tenants at the same migrations lack.'],
          [
            odd.filter((part) => !has.includes(part)),
            'It lacks %, which other tenants at the same migrations have.',
          ],
        ] as const) {
          if (parts.length === 0) continue;
          const status = parts.some(({ kind }) => KEYS.includes(kind)) ? 'failed' : 'warning';
          yield {
            subject,
            status,
            problem: `${text.replace('%', () => listParts(parts))} ${ADVICE}`,
          };
        }
      }
    }
  }
}

/** The parts that only some have and no recorded migration explains, each with the smaller side. */
function unexplainedAmong<Subject>(comparison: Comparison, members: Member<Subject>[]) {
  const shapes = new Set<Shape>(members.map(({ shape }) => shape));
  const parts = new Map<string, Part>([...shapes].flatMap((shape) => [...shape]));
  return [...parts.values()].flatMap((part) => {
    const isInAll = [...shapes].every((shape) => shape.has(part.id));
    if (isInAll || part.kind === SHARED_COPY || comparison.isExpected(part)) return [];
    const asked = members.filter(({ pinned, shape }) => comparison.appliesTo(part, pinned, shape));
    const having = asked.filter(({ shape }) => shape.has(part.id));
    const lacking = asked.filter(({ shape }) => !shape.has(part.id));
    // Row tenants' tables may be beside those of sharedMigrations, or of another app.
    const isBeside =
      !part.table && having.every(({ pinned }) => pinned.placement.isolation === 'row');
    return isBeside
      ? []
      : { part, odd: new Set(having.length <= lacking.length ? having : lacking) };
  });
}
