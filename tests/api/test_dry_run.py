from tests.support.rig import refused


def test_a_dry_run_counts_stored_and_waiting_series_and_deletes_none(rig, proxy):
    replica = rig.replica(proxy.url)
    replica.write("m", [1], labels={"host": "a"})
    replica.flush()
    replica.write("m", [1], labels={"host": "b"})
    params = {"match": '{hots!="a"}', "dry_run": "true"}
    assert replica.request("DELETE", "/v1/series", params=params).json() == {"deleted": 0, "matched": 2}
    assert replica.count("m") == 2
    proxy.set_down(True)
    assert refused(replica.request("DELETE", "/v1/series", params=params), 503, "store_unavailable")
