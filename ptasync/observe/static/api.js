// Requests to the inspector's server.

/** The server answered, and said no. Any other error means that it was not reached. */
export class Refusal extends Error {}

async function request(path, options = {}) {
  const headers = { Authorization: "Bearer __TOKEN__", ...options.headers };
  const response = await fetch(`/api/${path}`, { ...options, headers, cache: "no-store" });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Refusal(body.error ?? `the server answered ${response.status}`);
}

export const get = (route, query) =>
  request(query ? `${route}?${new URLSearchParams(query)}` : route);

export const post = (route, body = {}) =>
  request(route, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });
