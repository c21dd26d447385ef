import { Injectable } from '@nestjs/common';
import {
  CommandHandler,
  CqrsModule,
  EventBus,
  EventsHandler,
  ofType,
  Saga,
  UnhandledExceptionBus,
} from '@nestjs/cqrs';
import { afterCommit, byTenant } from 'nestjs-typeorm-tenancy';
import { catchError, concatMap, debounceTime, defer, EMPTY, map, type Observable } from 'rxjs';
import { DataSource } from 'typeorm';
import { boot, ISOLATIONS, sandbox, type TestApp } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeWith, sharedCluster, waitFor } from '../support/servers';

class Placed {
  constructor(readonly name: string) {}
}
class Save extends Placed {}

@CommandHandler(Save)
@EventsHandler(Placed)
class Handlers {
  constructor(private readonly db: DataSource) {}

  execute = ({ name }: Save) => this.db.manager.insert(Item, { name });
  handle = ({ name }: Placed) => this.db.manager.insert(Item, { name: `${name} handled` });
}

@Injectable()
class Sagas {
  constructor(private readonly db: DataSource) {}

  @Saga()
  inTurn = (events: Observable<object>) =>
    events.pipe(
      byTenant(
        ofType(Placed),
        concatMap(({ name }) => defer(() => this.audit(name)).pipe(catchError(() => EMPTY))),
      ),
    );

  @Saga()
  debounced = (events: Observable<object>) =>
    events.pipe(
      byTenant(
        ofType(Placed),
        debounceTime(20),
        map(({ name }) => new Save(`${name} last`)),
      ),
    );

  private async audit(name: string) {
    if (name === 'bad') throw new Error('This one fails');
    await this.db.manager.insert(Item, { name: `${name} audited` });
    return new Save(`${name} saved`);
  }
}

describeWith('postgres', '@nestjs/cqrs', () => {
  let test: TestApp;

  afterEach(() => test?.close());

  it.each(ISOLATIONS)("saves each event under its publisher's tenant, by %s", async (isolation) => {
    const box = await sandbox(sharedCluster('postgres'));
    const ids = [box.id('a'), box.id('b')];
    test = await boot(
      {
        tenants: ids.map((id) => ({ id })),
        dataSources: { default: box.source({ isolation, entities: [Item] }) },
      },
      { imports: [CqrsModule.forRoot()], providers: [Handlers, Sagas] },
    );
    const unhandled: unknown[] = [];
    test.app.get(UnhandledExceptionBus).subscribe((failure) => unhandled.push(failure));
    const publish = (id: string) => {
      const events = ['bad', `${id} 1`, `${id} 2`].map((name) => new Placed(name));
      afterCommit(() => test.app.get(EventBus).publishAll(events));
      return Promise.resolve();
    };
    await Promise.all(ids.map((id) => test.as(id, () => within.required(() => publish(id)))));

    for (const id of ids) {
      const steps = ['audited', 'handled', 'saved'].flatMap((step) => [`1 ${step}`, `2 ${step}`]);
      const expected = ['bad handled', ...[...steps, '2 last'].map((step) => `${id} ${step}`)];
      const names = () => test.as(id, () => namesIn(test.db.getRepository(Item)));
      await waitFor('the sagas', async () => (await names()).length >= expected.length);
      expect((await names()).sort()).toEqual(expected.sort());
    }
    expect(unhandled).toEqual([]);
  });
});
