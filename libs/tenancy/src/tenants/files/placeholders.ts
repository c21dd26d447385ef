// Fills `${NAME}` and `${NAME:default}` from the environment. It runs on parsed values, so a
// variable cannot change the structure of the file.

import { FileProblem } from './file-entry';

export type Environment = Readonly<Record<string, string | undefined>>;

const PLACEHOLDER = /\$\$\{|\$\{(?:([A-Za-z_][\w.-]{0,127})(?::([^{}]*))?\})?/g;

export function fillPlaceholders(text: string, env: Environment, line: number): string {
  return text.replace(PLACEHOLDER, (match, name?: string, fallback?: string) => {
    if (match === '$${') return '${';
    if (name === undefined) {
      throw new FileProblem(
        'a placeholder is malformed. Write ${NAME} or ${NAME:default}, or $${ for a literal ${',
        line,
      );
    }
    const value = (Object.hasOwn(env, name) ? env[name] : undefined) ?? fallback;
    if (value !== undefined) return value;
    throw new FileProblem(
      `the environment variable ${name} is not set. Set it, or write \${${name}:default}`,
      line,
    );
  });
}
