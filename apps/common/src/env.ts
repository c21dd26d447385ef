export function optionalEnv(name: string): string | undefined {
  return process.env[name] || undefined;
}

export function env(name: string): string {
  const value = optionalEnv(name);
  if (!value) throw new Error(`Set the environment variable ${name}; docs/sample.md lists them.`);
  return value;
}

/** No secret has a default, so that none can reach production by oversight. */
export function secret(name: string): string {
  const value = env(name);
  if (value.length >= 32) return value;
  throw new Error(`${name} needs 32 characters or more. Make one with: openssl rand -base64 32`);
}
