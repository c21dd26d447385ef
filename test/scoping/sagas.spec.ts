import { Controller, Get, Injectable } from '@nestjs/common';
import {
  CommandHandler,
  CqrsModule,
  EventBus,
  ofType,
  Saga,
  UnhandledExceptionBus,
} from '@nestjs/cqrs';
import { byTenant, currentTenant, fromHeader, TenantScoped } from 'nestjs-typeorm-tenancy';
import {
  bufferCount,
  concatMap,
  first,
  map,
  merge,
  mergeMap,
  type Observable,
  Subject,
} from 'rxjs';
import { boot, type TestApp } from '../support/app';
import { waitFor } from '../support/servers';

class Placed {
  constructor(readonly by: string) {}
}
class Paid {
  constructor(readonly by: string) {}
}
class Save {
  constructor(readonly text: string) {}
}

@Controller()
class SignUp {
  constructor(private readonly bus: EventBus) {}

  @Get() @TenantScoped({ authorize: false }) signUp() {
    this.bus.publish(new Placed('a stranger'));
  }
}

type Events = Observable<object>;

let test: TestApp;
let saved: string[];

async function start(saga: (events: Events, bus: EventBus) => Observable<unknown>) {
  saved = [];
  @Injectable()
  @CommandHandler(Save)
  class Sagas {
    constructor(private readonly bus: EventBus) {}

    @Saga() run = (events: Events) => saga(events, this.bus);
    execute = ({ text }: Save) => Promise.resolve(saved.push(`${currentTenant()?.id}: ${text}`));
  }
  test = await boot(
    { tenants: [{ id: 'a' }, { id: 'b' }], resolvers: [fromHeader()], authorize: () => false },
    {
      listen: 'express',
      imports: [CqrsModule.forRoot()],
      providers: [Sagas],
      controllers: [SignUp],
    },
  );
}

async function publish(...events: (Placed | Paid)[]) {
  const bus = test.app.get(EventBus);
  for (const event of events)
    await (event.by === 'none' ? bus.publish(event) : test.as(event.by, () => bus.publish(event)));
}

async function expectSaved(...expected: string[]) {
  await waitFor('the commands', () => saved.length >= expected.length);
  await new Promise((resolve) => setTimeout(resolve, 30));
  expect(saved.toSorted()).toEqual(expected);
}

const slowly = () =>
  concatMap(async ({ by }: Placed) => {
    await new Promise((resolve) => setTimeout(resolve, 5));
    return new Save(by);
  });

afterEach(() => test.close());

describe('a saga', () => {
  it.each<[string, Parameters<typeof start>[0]]>([
    ['with no byTenant()', (events) => events.pipe(ofType(Placed), slowly())],
    ['on the injected bus', (_, bus) => bus.pipe(ofType(Placed), slowly())],
    ['inside byTenant()', (events) => events.pipe(byTenant(ofType(Placed), slowly()))],
    ['partly inside it', (events) => events.pipe(ofType(Placed), byTenant(slowly()))],
    [
      'with a branch inside it and one outside',
      (events) =>
        merge(events.pipe(byTenant(ofType(Placed), slowly())), events.pipe(ofType(Paid), slowly())),
    ],
  ])('%s handles each event once, as its tenant', async (_, saga) => {
    await start(saga);
    await publish(...['a', 'b', 'none', 'a'].map((by) => new Placed(by)));
    await expectSaved('a: a', 'a: a', 'b: b', 'undefined: none');
  });

  it('buffers no two tenants together', async () => {
    await start((events) =>
      events.pipe(
        ofType(Placed),
        bufferCount(2),
        map((pair) => new Save(pair.map(({ by }) => by).join())),
      ),
    );
    await publish(...['a', 'b', 'a', 'b'].map((by) => new Placed(by)));
    await expectSaved('a: a,a', 'b: b,b');
  });

  it("waits for its own tenant's second event", async () => {
    await start((events) =>
      events.pipe(
        ofType(Placed),
        mergeMap(() => events.pipe(ofType(Paid), first())),
        map(({ by }) => new Save(by)),
      ),
    );
    await publish(new Placed('a'), new Paid('b'), new Paid('a'));
    await expectSaved('a: a');
  });

  it('inside byTenant() gets a second event from its argument too', async () => {
    await start((events) =>
      events.pipe(
        byTenant(
          ofType(Placed),
          mergeMap(() => events.pipe(ofType(Paid), first())),
          map(({ by }) => new Save(by)),
        ),
      ),
    );
    await publish(new Placed('a'), new Paid('b'), new Paid('none'), new Paid('a'));
    await expectSaved('a: a');
  });

  it.each([
    ['takes no events', (_: Events, ticks: Observable<Save>) => ticks],
    [
      'is inside byTenant()',
      (events: Events, ticks: Observable<Save>) =>
        merge(ticks, events.pipe(byTenant(ofType(Paid), slowly()))),
    ],
  ])('that %s subscribes to its other sources once', async (_, saga) => {
    const ticks = new Subject<Save>();
    await start((events) => saga(events, ticks));
    await publish(new Placed('a'), new Placed('b'));
    ticks.next(new Save('tick'));
    await expectSaved('undefined: tick');
  });

  it('pairs the event of a route that skips authorize with a later one', async () => {
    await start((events) =>
      events.pipe(
        ofType(Placed),
        bufferCount(2),
        map((pair) => new Save(pair.map(({ by }) => by).join())),
      ),
    );
    await fetch(test.url, { headers: { 'x-tenant-id': 'a' } });
    await publish(new Placed('a'));
    await expectSaved('a: a stranger,a');
  });

  it('reports its error under its own name', async () => {
    await start((events) => events.pipe(concatMap(() => Promise.reject(new Error('It fails')))));
    const causes: unknown[] = [];
    test.app.get(UnhandledExceptionBus).subscribe(({ cause }) => causes.push(cause));
    await publish(new Placed('a'));
    await waitFor('the error', () => causes.length > 0);
    expect(causes).toEqual(['run']);
  });
});
