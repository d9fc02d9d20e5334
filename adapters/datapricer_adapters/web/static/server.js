// Requests. Every URL is relative, as the app may be mounted under any path.

import { sentence } from "./parts.js";

const KEY = `datapricer ${location.pathname}`;

let token = "";
try {
  token = sessionStorage.getItem(KEY) ?? "";
} catch {} // where storage is switched off, a token lasts until the page is reloaded

export const hasToken = () => token !== "";

export const currentToken = () => token;

export function setToken(text) {
  token = text;
  try {
    sessionStorage.setItem(KEY, text);
  } catch {}
}

/** The server answered, and said no. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** It did not answer, or cannot for now. */
export class Outage extends Error {}

// An amount with more digits than a float holds stays as the text that was sent.
const exact = (key, value, { source = "" } = {}) =>
  typeof value === "number" && source.length > 15 && String(value) !== source ? source : value;

/** It gives JSON, or with `asFile` a Blob. A `body` is sent as JSON. */
export async function ask(path, query = {}, { body, asFile, timeoutMs = 15_000 } = {}) {
  if (!/^[!-~]+$/.test(token)) throw new Refusal(401, "this token is not known");
  const given = Object.entries(query).filter(([, value]) => value != null);
  let response, result;
  try {
    response = await fetch(given.length ? `${path}?${new URLSearchParams(given)}` : path, {
      method: body ? "POST" : "GET",
      headers: { Authorization: `Bearer ${token}` },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(timeoutMs),
    });
    if (asFile && response.ok) result = await response.blob();
    else if (response.status < 500) result = JSON.parse(await response.text(), exact);
  } catch {
    throw new Outage("The server does not answer.");
  }
  if (response.status >= 500) throw new Outage("The server has a fault; its log may say why.");
  if (!response.ok) throw new Refusal(response.status, result.message);
  return result;
}

/** For a form, which is not loaded again by itself. */
export const inWords = (error) =>
  error instanceof Outage ? `${error.message} Try again shortly.` : sentence(error.message);

export const api = (market, rest) => `v1/markets/${encodeURIComponent(market)}/${rest}`;
export const own = (market, rest) => `console/${encodeURIComponent(market)}/${rest}`;
