// A URL's parameters, matched ignoring case. Each getter takes a parameter's spellings and marks it
// as read. `refuseUnread` then refuses the rest, so that none is dropped unnoticed.

import { readFileSync, statSync } from 'node:fs';
import { unescape } from 'node:querystring';
import { splitAt } from './split-at';
import { UrlProblem } from './url-options';

const MAX_PEM_BYTES = 1024 * 1024;
const FLAGS = { true: true, yes: true, 1: true, false: false, no: false, 0: false };

interface Parameter {
  name: string;
  value: string;
  read?: boolean;
}

export class UrlParameters {
  readonly #parameters: Parameter[];

  constructor(pairs: [string, string?][]) {
    this.#parameters = pairs.map(([name, value]) => {
      // This is probably the end of a password, so the error does not quote it.
      if (value === undefined || !/^[A-Za-z][\w.-]{0,63}$/.test(name) || value.includes('\0')) {
        throw new UrlProblem(
          'has a parameter that is not name=value. If a password holds a separator, escape it.',
        );
      }
      return { name, value };
    });
  }

  text(...names: string[]): string | undefined {
    return this.#take(names)?.value || undefined;
  }

  flag(...names: string[]): boolean | undefined {
    return this.choice(FLAGS, ...names);
  }

  /** A whole number, multiplied by `unit`. */
  integer(name: string, unit = 1): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    if (!/^\d{1,15}$/.test(text)) throw parameterProblem(name, 'must be a whole number.');
    return Number(text) * unit;
  }

  /** `choices` has its keys in lower case. */
  choice<T>(choices: Readonly<Record<string, T>>, ...names: string[]): T | undefined {
    const parameter = this.#take(names);
    if (!parameter) return undefined;
    const key = parameter.value.toLowerCase();
    if (Object.hasOwn(choices, key)) return choices[key];
    const allowed = Object.keys(choices).join(', ');
    throw parameterProblem(parameter.name, `has a value that cannot be honoured. Use: ${allowed}.`);
  }

  /** Accepts a parameter only with the listed values, which are what the driver does anyway. */
  allowOnly(values: string[], ...names: string[]): void {
    const choices = Object.fromEntries(values.map((value) => [value, true]));
    for (const name of names) this.choice(choices, name);
  }

  /** The content of the certificate or key file that the parameter names. */
  pemFile(...names: string[]): string | undefined {
    const parameter = this.#take(names);
    if (!parameter) return undefined;
    let reason = 'it is not a PEM file';
    try {
      const stats = statSync(parameter.value);
      const fits = stats.isFile() && stats.size <= MAX_PEM_BYTES;
      const content = fits ? readFileSync(parameter.value, 'utf8') : '';
      if (content.includes('-----BEGIN ')) return content;
    } catch (error) {
      reason = String((error as NodeJS.ErrnoException).code);
    }
    throw parameterProblem(
      parameter.name,
      `names a file that cannot be used (${reason}). Give the path of a readable PEM file.`,
    );
  }

  ignore(names: readonly string[]): void {
    for (const parameter of this.#named(names)) parameter.read = true;
  }

  refuse(names: readonly string[], fix: string): void {
    const [parameter] = this.#named(names);
    if (parameter) throw parameterProblem(parameter.name, `cannot be honoured. ${fix}`);
  }

  refuseUnread(): void {
    const unread = this.#parameters.find(({ read }) => !read);
    if (!unread) return;
    throw parameterProblem(
      unread.name,
      "is not supported. Remove it, or set the driver's own option on the data source.",
    );
  }

  #take(names: string[]): Parameter | undefined {
    const [first, ...others] = this.#named(names);
    if (first && others.some(({ value }) => value !== first.value)) {
      throw parameterProblem(first.name, 'is given twice with different values. Keep one.');
    }
    this.ignore(names);
    return first;
  }

  #named(names: readonly string[]): Parameter[] {
    return this.#parameters.filter((parameter) =>
      names.some((name) => name.toLowerCase() === parameter.name.toLowerCase()),
    );
  }
}

export function parameterProblem(name: string, problem: string): UrlProblem {
  return new UrlProblem(`has the parameter "${name}", which ${problem}`);
}

export function queryParameters(query: string, { plusIsSpace = true } = {}): UrlParameters {
  const decode = (text: string) => unescape(plusIsSpace ? text.replaceAll('+', ' ') : text);
  // URLs copied out of Spring's XML files still have `&amp;`.
  const pairs = query.split(/&(?:amp;)?/).filter(Boolean);
  return new UrlParameters(
    pairs.map((pair) => {
      const [name, value] = splitAt(pair, '=');
      return [decode(name), value && decode(value)];
    }),
  );
}

/** SQL Server's `name=value;name={va;lue}`, in which `}}` stands for a closing brace. */
export function semicolonParameters(text: string): UrlParameters {
  const pairs = text.match(/[^;=]*=\s*\{(?:[^}]|\}\})*\}\s*(?=;|$)|[^;]+/g) ?? [];
  return new UrlParameters(
    pairs
      .filter((pair) => pair.trim())
      .map((pair) => {
        const [name, value] = splitAt(pair, '=');
        const braced = /^\s*\{(.*)\}\s*$/.exec(value ?? '')?.[1];
        return [name.trim(), braced?.replaceAll('}}', '}') ?? value?.trim()];
      }),
  );
}
