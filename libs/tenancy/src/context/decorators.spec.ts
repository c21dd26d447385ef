import { currentContext } from './context';
import { ReadOnly, TenantScoped, UseDataSource } from './decorators';

/** What the current context says of the next statement. */
function seen() {
  const { source, readOnly, primary } = currentContext()!;
  return { source, readOnly, primary };
}

describe('the precedence of decorators', () => {
  @UseDataSource('parent')
  @ReadOnly()
  class Parent {
    inherited() {
      return seen();
    }
    @UseDataSource('method') ownSource() {
      return seen();
    }
    @UseDataSource('primary') writes() {
      return seen();
    }
    onModuleInit() {
      return seen();
    }
  }

  @UseDataSource('child')
  class Child extends Parent {}

  it('puts a method over its class, and a class over its parent', () => {
    expect(new Child().ownSource().source).toBe('method');
    expect(new Child().inherited().source).toBe('child');
    expect(new Parent().inherited().source).toBe('parent');
  });

  it('keeps from the parent what the class does not state', () => {
    expect(new Child().inherited().readOnly).toBe(true);
  });

  it("lets 'primary' lift a class's @ReadOnly() and keep its data source", () => {
    expect(new Child().writes()).toEqual({ source: 'child', readOnly: false, primary: true });
  });

  it("gives a lifecycle hook the class's data source and nothing else", () => {
    expect(new Parent().onModuleInit()).toMatchObject({ source: 'parent', readOnly: false });
  });

  it('does not depend on their order', () => {
    class Both {
      @ReadOnly() @UseDataSource('primary') one() {
        return seen();
      }
      @UseDataSource('primary') @ReadOnly() other() {
        return seen();
      }
    }
    expect(new Both().one()).toEqual({ source: 'default', readOnly: true, primary: true });
    expect(new Both().other()).toEqual(new Both().one());
  });

  it('refuses two that would make the order matter', () => {
    expect(() => {
      class Twice {
        @UseDataSource('a') @UseDataSource('b') method() {}
      }
      return Twice;
    }).toThrow('Twice.method() has the same tenancy decorator twice');
  });

  it("passes a caller's choice on, and restores it after a callee's", async () => {
    class Nested {
      @UseDataSource('outer') async outer() {
        return [await this.inner(), seen()];
      }
      @ReadOnly() async inner() {
        await Promise.resolve();
        return seen();
      }
    }
    expect(await new Nested().outer()).toMatchObject([
      { source: 'outer', readOnly: true },
      { source: 'outer', readOnly: false },
    ]);
  });

  it('limits @ReadOnly({ methods }) to the names that match', () => {
    @ReadOnly({ methods: ['find*'] })
    class Orders {
      findOne() {
        return seen();
      }
      refind() {
        return seen();
      }
    }
    expect([new Orders().findOne().readOnly, new Orders().refind().readOnly]).toEqual([
      true,
      false,
    ]);
  });

  it("lets a method make its class's tenant optional", () => {
    @TenantScoped()
    class Account {
      show() {}
      @TenantScoped({ optional: true }) logOut() {
        return 'done';
      }
    }
    expect(() => new Account().show()).toThrow(/^TENANT_REQUIRED: Account.show\(\)/);
    expect(new Account().logOut()).toBe('done');
  });
});
