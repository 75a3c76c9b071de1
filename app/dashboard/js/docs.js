// The API explorer: Swagger UI, with the token that the dashboard uses.

import { authorization, get } from "./data/api.js";
import { byId, el, fill } from "./dom.js";
import { askForToken } from "./token.js";

async function start() {
  try {
    const spec = await get({ path: "openapi.json" });
    fill(byId("gate"));
    SwaggerUIBundle({
      domNode: byId("explorer"),
      // Relative to this page, so that requests keep a path prefix.
      spec: { ...spec, servers: [{ url: new URL(".", location).href.replace(/\/$/, "") }] },
      validatorUrl: null,
      tryItOutEnabled: true,
      defaultModelsExpandDepth: 0,
      // A token given under "Authorize" wins, so that writes can be tried too.
      requestInterceptor: (request) => ({ ...request, headers: { ...authorization(), ...request.headers } }),
    });
  } catch (error) {
    if (error.wantsToken) askForToken(byId("gate"), error, start);
    else fill(byId("gate"), el("p", { class: "card gate problem", role: "alert" }, error.message));
  }
}

start();
